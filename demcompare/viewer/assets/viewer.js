// The report's map with the inputs behind it.

const CELL_FOR_NUMBERS = 46, SECONDS_BETWEEN_CHECKS = 20, SAMPLES_ACROSS = 40;

class LiveMap extends ReportMap {
  keys = {};
  gain = 1;
  // The models that are drawn: one, or those to the left and the right of the swipe.
  sides = [];
  split = 0.5;

  constructor(map, holder) {
    super(map, holder);
    const heights = map.relief?.heights.filter(isFinite).sort() ?? [], [low, high] = [0.01, 0.99].map(share => Math.round(heights[Math.floor(share * heights.length)] ?? 0));
    this.heights = { name: "Heights", caption: "The colours follow the heights in view.", ofTerrain: "heights", scale: { palette: PALETTES.heights, low, high: Math.max(high, low + 1), unit: "m" } };
    this.rasters.unshift(this.heights, { name: "Slope", caption: "", ofTerrain: "slope", scale: { palette: PALETTES.slope, low: 0, high: 100, unit: "%" } });
    if (this.raster?.values.length === 1) this.raster = undefined;
    this.profile = new Profile(this);
    this.review = IS_REVIEWED ? new Review(this) : undefined;
  }

  start() {
    const { holder, review } = this;
    document.body.classList.add("viewer");
    document.querySelector("main").prepend(holder.parentElement);
    holder.append(this.profile.panel);
    if (review) holder.previousElementSibling.prepend(review.panel), review.start();
    super.start();
    if (this.closeupBox) this.closeupBox.parentElement.hidden = true;
    document.addEventListener("keydown", event => {
      const action = this.keys[event.key], isTyping = event.target.matches("input:not([type=checkbox], [type=range]), textarea");
      if (action && !isTyping && !event.defaultPrevented && !event.ctrlKey && !event.metaKey && !event.altKey && !(event.repeat && !"np".includes(event.key))) event.preventDefault(), action();
    });
    addEventListener("focus", () => this.checkInputs());
    setInterval(() => document.hidden || this.checkInputs(), 1000 * SECONDS_BETWEEN_CHECKS);
    addEventListener("hashchange", () => this.followAddress());
    this.followAddress();
    this.checkInputs();
    this.canvas.focus({ preventScroll: true });
  }

  // With nothing over the cells, since a tile's outline lies on its seam.
  get features() { return this.isBare ? [] : super.features; }
  get isClose() { return super.isClose || (this.sides.length > 0 && (this.view.scale > 1.3 * this.whole.scale || Boolean(this.review?.current)) && this.map.cell * this.view.scale > 0.2); }
  get bareName() { return "Hillshade"; }
  get hint() { return `${this.gain > 1 && this.isLive ? `The relief is exaggerated ${this.gain} times. ` : ""}Click for a cell's values.`; }

  // From the map's centre, as all that is drawn. A longitude may be a whole turn away.
  onMap({ x, y }) {
    const { origin, inDegrees } = this.map, east = x - origin[0];
    return { x: inDegrees && Math.abs(east) > 180 ? east - 360 * Math.round(east / 360) : east, y: y - origin[1] };
  }

  // Inputs

  async checkInputs() {
    if (this.isChecking) return;
    this.isChecking = true;
    const inputs = await fetchJson("inputs").catch(error => ({ notices: [error.message], result: RESULT }));
    const notices = inputs.result === RESULT ? inputs.notices : ["A later run has replaced this result. Load the page again to see it."];
    const holder = document.getElementById("inputs");
    if (holder.textContent !== notices.join("")) holder.replaceChildren(...notices.map(notice => element("p", { className: "box warning" }, notice)));
    this.isChecking = false;
    if (inputs.result !== RESULT || !inputs.models) return;
    if (inputs.opening === this.tiles?.opening) return this.tiles.forgetFailures(), this.redraw();
    this.tiles = new Tiles(this.map, inputs, unread => (unread.length && this.doubt(), this.redraw()));
    this.doubting = undefined;
    this.offerModels();
  }

  // A tile that fails may be the first sign that a file has changed.
  doubt() {
    this.doubting ??= setTimeout(() => this.checkInputs(), 100);
  }

  // Controls

  addChoices() {
    super.addChoices();
    const tool = (key, name, action) => {
      const button = element("button", { type: "button", name: key, ariaPressed: "false", ariaKeyShortcuts: key }, `${name} `, element("kbd", {}, key));
      button.onclick = this.keys[key] = () => { if (!button.hidden) button.ariaPressed = String(action()), this.canvas.focus({ preventScroll: true }); };
      return button;
    };
    this.selects = ["Model", "Model to the right"].map(ariaLabel => element("select", { ariaLabel, hidden: true, onchange: () => this.chooseSides() }));
    this.slider = element("input", { type: "range", className: "swipe", min: 0, max: 1, step: 0.005, value: 0.5, hidden: true, ariaLabel: "Swipe" });
    this.slider.oninput = () => { this.split = Number(this.slider.value); this.redraw(); };
    this.swiping = Object.assign(tool("s", "Swipe", () => this.toggleSwipe()), { hidden: true });
    this.choice.parentElement.after(...this.selects, this.swiping, tool("l", "Profile", () => (this.profile.toggle(), Boolean(this.profile.ends))),
      tool("o", "No marks", () => (this.redraw(), (this.isBare = !this.isBare))));
    this.canvas.after(this.slider);
    const where = element("input", { type: "text", className: "where", placeholder: "Go to x y (g)", ariaLabel: "Go to x and y", autocomplete: "off" });
    where.oninput = () => where.setCustomValidity("");
    where.onkeydown = event => {
      if (event.key === "Enter") where.setCustomValidity(this.goToText(where.value)), where.reportValidity();
      if (event.key === "Escape") this.canvas.focus({ preventScroll: true });
    };
    document.querySelector("header").append(where);
    this.keys.g = () => where.select();
    this.keys.v = () => this.showLayer(this.rasters[(this.choice.selectedIndex + 1) % (this.rasters.length + 1)]);
    // They also work after a choice has taken the focus from the map.
    for (const [key, factor] of [["+", 2], ["=", 2], ["-", 0.5]]) this.keys[key] = () => this.zoom(factor);
    this.keys.h = () => this.showLayer();
  }

  showKey() {
    super.showKey();
    if (!this.raster && this.sides.length) this.remark.after(element("p", {}, swatch(MASKED, "No height")));
  }

  showLayer(layer) {
    this.choice.selectedIndex = layer ? this.rasters.indexOf(layer) : this.rasters.length;
    this.choice.onchange();
  }

  offerModels() {
    const { models } = this.tiles;
    this.selects.forEach((select, side) => {
      const chosen = select.value;
      select.replaceChildren(...models.map(([value, title]) => element("option", { value }, title)));
      select.selectedIndex = Math.max(models.findIndex(([name]) => name === chosen), chosen ? 0 : side * (models.length - 1));
    });
    this.swiping.hidden = this.selects[0].hidden = models.length < 2;
    this.showsCloseups = !models.length;
    this.chooseSides();
  }

  chooseSides() {
    this.sides = this.selects.slice(0, this.slider.hidden ? 1 : 2).map(select => select.value).filter(Boolean);
    this.showKey();
  }

  toggleSwipe() {
    this.selects[1].hidden = this.slider.hidden = !this.slider.hidden;
    // dh is the same on both sides.
    if (!this.slider.hidden && !this.raster?.ofTerrain) this.showLayer();
    this.ask();
    this.chooseSides();
    return !this.slider.hidden;
  }

  // Drawing

  // A layer that has no cells of its own, such as one of squares, stays as the report has it.
  get isLive() { return this.sides.length > 0 && (!this.raster || Boolean(this.raster.ofTerrain) || this.raster.name in this.tiles.costs); }

  styleOf(model) {
    const { raster: layer, gain } = this, name = layer && !layer.ofTerrain ? layer.name : model;
    return { layer, gain, model, name, key: JSON.stringify([model, layer?.name, layer?.scale.low, layer?.scale.high, gain]) };
  }

  drawDetail(pen, to) {
    const { view, tiles, raster, map: { relief } } = this;
    this.canvas.dataset.cells = "none";
    if (!this.isLive && raster?.ofTerrain && relief) this.drawCoarseTerrain(pen, to, relief);
    if (!this.isLive) return super.drawDetail(pen, to), this.showsCloseups || this.say("");
    const styles = this.sides.map(model => this.styleOf(model)), names = [...new Set(styles.flatMap(style => [style.model, style.name]))];
    const cost = Math.max(tiles.costs[styles[0].name], this.sides.reduce((sum, model) => sum + tiles.costs[model], 0));
    const corners = [[0, 0], [view.width, 0], [0, view.height], [view.width, view.height]].map(corner => this.placeOf(...corner));
    const { places, isWhole } = tiles.inView(corners, 1 / pixelsPerCell(tiles, to), this.aim, cost);
    tiles.want(names, places);
    // Beside tiles it is shaded as they are, or their edges would look like steps.
    if (relief && (raster ? raster.ofTerrain : places.length)) this.drawCoarseTerrain(pen, to, relief);
    styles.forEach((style, side) => {
      const edges = styles.length > 1 ? [0, this.split * view.width, view.width].slice(side) : [0, view.width];
      pen.save();
      pen.clip(new Path2D(`M${edges[0]} 0H${edges[1]}V${view.height}H${edges[0]}z`));
      tiles.draw(pen, to, view, style, places);
      if (pixelsPerCell(tiles, to) >= CELL_FOR_NUMBERS && raster?.ofTerrain !== "slope") this.writeValues(pen, to, corners, style.name);
      pen.restore();
    });
    const unread = new Set(places.flatMap(place => names.flatMap(name => tiles.get(name, place)?.unread ?? [])));
    const detail = !isWhole ? `${places.length ? "Away from the cross, this" : "This"} is the result's coarse picture${relief ? "" : ", and it has none here"}. Zoom in for every cell.` :
      places[0]?.stride > 1 ? `Each pixel is the mean of ${places[0].stride} by ${places[0].stride} cells.` : "Every cell is drawn.";
    this.say(unread.size ? `Magenta could not be read: ${[...unread].slice(0, 2).join(" ")}` : tiles.isBusy ? "Reading the cells\u2026" : detail);
    this.remark.classList.toggle("fault", unread.size > 0);
    this.canvas.dataset.cells = tiles.isBusy ? "coming" : places.length ? `1:${places[0].stride}` : "none";
    clearTimeout(this.settling);
    if (!tiles.isBusy) this.settling = setTimeout(() => this.fitToView(), 150);
  }

  drawCoarseTerrain(pen, to, relief) {
    const style = this.styleOf(""), [height, width] = relief.shape, [a, b, c, d] = relief.transform, [east, north] = this.map.metres;
    if (relief.painted?.style !== style.key) {
      const metres = [Math.hypot(a * east, b * north), Math.hypot(c * east, d * north)];
      relief.painted = { style: style.key, canvas: paint(style, relief.shape, metres, framed(relief.heights, height, width, () => NaN)) };
    }
    drawPicture(pen, to, relief, relief.painted.canvas, true);
  }

  writeValues(pen, to, corners, name) {
    const { tiles } = this, [columns, rows] = [0, 1].map(axis => corners.map(({ x, y }) => cellAt(tiles, x, y)[axis]));
    for (let row = Math.min(...rows); row <= Math.max(...rows); row++) {
      for (let column = Math.min(...columns); column <= Math.max(...columns); column++) {
        const [x, y] = placeAt(tiles, column + 0.5, row + 0.5), [value, tile] = tiles.at(name, x, y);
        if (tile?.stride === 1 && isFinite(value)) writeOn(pen, value.toFixed(2), to.x(x), to.y(y) + 4, "center", 10);
      }
    }
  }

  // Stretches the heights' colours over the view, and exaggerates gentle relief until it shows.
  fitToView() {
    const { view, tiles } = this, heights = [], slopes = [];
    for (let i = 0; this.sides.length && i < SAMPLES_ACROSS ** 2; i++) {
      const { x, y } = this.placeOf((((i % SAMPLES_ACROSS) + 0.5) / SAMPLES_ACROSS) * view.width, ((i + 0.5) / SAMPLES_ACROSS ** 2) * view.height);
      const [z, tile] = tiles.at(this.sides[0], x, y), next = tile?.values[indexAt(tile, x, y) + 1];
      if (isFinite(z)) heights.push(z);
      if (isFinite(z - next)) slopes.push(Math.abs(z - next) / tile.metres[0]);
    }
    if (slopes.length < 20) return;
    const quantile = (values, share) => Float64Array.from(values).sort()[Math.floor(share * (values.length - 1))], { scale } = this.heights;
    const low = Math.floor(10 * quantile(heights, 0.01)) / 10, high = Math.max(Math.ceil(10 * quantile(heights, 0.99)), Math.round(10 * low) + 2) / 10;
    const wanted = Math.min(Math.max(0.4 / quantile(slopes, 0.9), 1), 8), gain = Math.abs(Math.log2(wanted / this.gain)) < 0.9 ? this.gain : 2 ** Math.round(Math.log2(wanted));
    const hasMoved = Math.max(Math.abs(low - scale.low), Math.abs(high - scale.high)) > 0.15 * (high - low);
    if (hasMoved) Object.assign(scale, { low, high });
    if (hasMoved || gain !== this.gain) this.gain = gain, this.showKey();
  }

  drawMarks(pen, to) {
    const { view, profile } = this;
    if (!this.isBare) this.review?.draw(pen, to);
    paintMarkers(pen, profile.marks(to), { crosses: true }, { colour: "#000", stressed: true });
    if (this.sides.length > 1) {
      const x = this.split * view.width;
      paintMarkers(pen, new Path2D(`M${x} 0V${view.height}`), { crosses: true }, { colour: "#000", stressed: true });
      this.selects.forEach((select, side) => writeOn(pen, select.selectedOptions[0].text, x + (side ? 14 : -14), 0.7 * view.height + 4, side ? "left" : "right"));
    }
    if (!this.isBare) super.drawMarks(pen, to);
  }

  // Moving and asking

  scaleForPoint(closeup) { return closeup ? super.scaleForPoint(closeup) : 8 / this.map.cell; }

  // Near enough to see its cells, and far enough to see its outline if both can be had.
  showFinding(place, outline, { cells, ofErrors }) {
    const { view, map } = this, size = Math.min(view.width, view.height);
    const reach = outline.reduce((most, { x, y }) => Math.max(most, Math.abs(x - place.x) * map.metres[0], Math.abs(y - place.y) * map.metres[1]), 0);
    view.scale = Math.max(Math.min(size / (map.cell * (cells ?? 300)), size / (2.6 * reach)), 1 / map.cell);
    if (ofErrors && !this.raster) this.showLayer((this.suggested = this.rasters.find(layer => layer.name === "Height differences")));
    else if (!ofErrors && this.suggested && this.raster === this.suggested) this.showLayer((this.suggested = undefined));
    this.put(place, view.width / 2, view.height / (view.width < 500 ? 2.6 : 2));
    this.ask({ ...place, isBrief: true });
    this.canvas.focus({ preventScroll: true });
  }

  goTo(bounds, names) {
    super.goTo(bounds, names);
    this.review?.selectAt(this.target, 0.05);
  }

  // Gives what is wrong with the text, if anything.
  goToText(text) {
    const { origin, size } = this.map, numbers = text.trim().split(/[\s,;]+/).map(Number), { x, y } = this.onMap({ x: numbers[0], y: numbers[1] });
    const place = [x + origin[0], y + origin[1]];
    if (numbers.length === 2 && Math.abs(x) <= size[0] && Math.abs(y) <= size[1]) return this.goTo([...place, ...place]), "";
    return `Give x and y in the map's CRS, such as ${origin.map(at => Number(at.toPrecision(7))).join(" ")}.`;
  }

  // The address ends in the centre and the metres to a pixel, so that loading the page again keeps the place.
  followAddress() {
    const [x, y, metres] = location.hash.slice(1).split(",").map(Number), { view, map: { origin } } = this;
    if (!isFinite(x + y) || !(metres > 0)) return;
    view.scale = Math.min(Math.max(1 / metres, this.whole.scale / 2), this.largestScale);
    this.put({ x: x - origin[0], y: y - origin[1] }, view.width / 2, view.height / 2);
  }

  draw() {
    super.draw();
    const { view: { x, y, scale }, map: { origin } } = this, place = [x + origin[0], y + origin[1]].map(at => Number(at.toPrecision(10)));
    clearTimeout(this.addressing);
    if (scale !== this.whole.scale || location.hash.includes(",")) {
      this.addressing = setTimeout(() => history.replaceState(null, "", scale === this.whole.scale ? "." : `#${[...place, Number((1 / scale).toPrecision(4))]}`), 400);
    }
  }

  choose(place) {
    if (this.profile.isDrawing) return this.profile.add(place);
    this.review?.selectAt(place, Math.min(POINT_REACH / this.view.scale, 50 * this.map.cell));
    this.ask(place);
  }

  ask(place) {
    super.ask(place);
    if (place && this.sides.length) this.facts.firstChild.after(this.facts.lastChild);
  }

  featureFacts(place) { return place.isBrief ? [] : super.featureFacts(place); }

  answering(place) { return this.sides.length ? super.answering(place).filter(layer => layer === this.raster && !this.isLive) : super.answering(place); }

  valueFacts(place) {
    if (!this.sides.length) return super.valueFacts(place);
    const { origin } = this.map, holder = element("div", { className: "cell" }, element("p", {}, "Reading the cell\u2026"), this.placeLine(place));
    const coarse = this.answering(place).map(layer => [layer, valueAt(layer, place.x, place.y)]).filter(([layer, value]) => !layer.sample && !isNaN(value));
    fetchJson("cell", { x: place.x + origin[0], y: place.y + origin[1] }).then(cell => {
      const text = name => cellText(cell[name], cell.units[name], cell.unread[name]);
      const slope = cell.slopes[this.sides[0]] ?? null;
      holder.replaceChildren(...Object.entries(cell.titles).map(([name, title]) => factLine(title, text(name))),
        ...[...new Set(Object.values(cell.unread).flat())].map(reason => element("p", { className: "fault" }, reason)),
        ...(slope === null ? [] : [factLine("Slope", `${(100 * slope).toFixed(1)}%`)]),
        ...coarse.map(([layer, value]) => factLine(layer.name, valueText(layer, value))), this.placeLine(this.onMap(cell)));
      if (cell.notices.join("") !== document.getElementById("inputs").textContent) this.checkInputs();
    }, error => holder.firstChild.replaceWith(factLine("Not read", error.message)));
    return holder;
  }
}
