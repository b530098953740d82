// The map that one pans, zooms and asks, and still ones for print.

const POINT_REACH = 10, LARGEST_CELL = 72;

function wholeView(map, width, height) {
  const scale = 0.96 * Math.min(width / map.size[0] / map.metres[0], height / map.size[1] / map.metres[1]);
  return { x: 0, y: 0, scale, width, height };
}

function stillOf(map, width, tallest, name, raster, features) {
  const shape = (map.size[1] * map.metres[1]) / (map.size[0] * map.metres[0]);
  const view = { ...wholeView(map, width, width * Math.min(Math.max(shape, 0.35), tallest)), namesAll: true };
  const canvas = element("canvas", { role: "img", ariaLabel: name });
  drawMap(canvas, map, view, raster, features, 2);
  return canvas;
}

function drawStills(map, holder) {
  const raster = map.startsBare ? undefined : map.rasters.find(isDrawn), features = map.features.filter(layer => layer.shown);
  const keys = [raster, ...features].filter(Boolean).map(layer => keyOf(layer, !raster));
  holder.append(element("figure", { className: "printed" }, stillOf(map, 700, 0.75, "The whole map", raster, features), element("figcaption", {}, ...keys)));
  for (const layer of [...map.rasters, ...map.features].filter(isDrawn)) {
    const canvas = stillOf(map, 440, 1, layer.name, layer.values && layer, layer.values ? [] : [layer]);
    const caption = element("figcaption", {}, keyOf(layer, true), layer.caption);
    document.getElementById("each-layer").append(element("figure", {}, element("h3", {}, layer.name), canvas, caption));
  }
}

const factLine = (name, text) => element("p", {}, `${name}: `, element("strong", { className: /^-?[\d.,]+ \S+$/.test(text) ? "number" : "" }, text));
const heightText = value => `${Number(value.toFixed(Math.abs(value) < 1 ? 3 : 2))} m`;

function valueText({ kinds, scale }, value) {
  const digits = Math.abs(value) >= 100 || !scale ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return kinds ? kinds[value].name : `${value.toLocaleString("en", digits)} ${scale?.unit ?? ""}`;
}

class ReportMap {
  // The place that the keys act on: x and y, and the features and the close-up that a link has named.
  target;
  isAsked = false;

  constructor(map, holder) {
    Object.assign(this, { map, holder, canvas: holder.querySelector("canvas"), facts: holder.querySelector(".facts") });
    this.rasters = map.rasters.filter(isDrawn);
    this.raster = map.startsBare ? undefined : this.rasters[0];
    this.shown = new Set(map.features.filter(layer => layer.shown));
    this.remark = element("p", { className: "remark" });
    this.back = element("button", { type: "button", className: "back", hidden: true }, "\u21a9 Back to the row");
    this.facts.after(this.back);
  }

  start() {
    this.addChoices();
    this.listenToPointers();
    this.listenToKeys();
    this.listenToLinks();
    this.resize();
    new ResizeObserver(() => this.resize()).observe(this.canvas);
    this.showKey();
  }

  get features() { return this.map.features.filter(layer => this.shown.has(layer)); }
  get pixels() { return pixelsOf(this.map, this.view); }
  get isClose() { return this.view.scale > 1.5 * this.whole.scale && (this.map.cell * this.view.scale >= 3 || Boolean(this.target?.closeup)); }
  get largestScale() { return Math.max(this.map.cell ? LARGEST_CELL / this.map.cell : 100, 4 * this.whole.scale); }

  // The target if it is in view, and else the centre.
  get aim() {
    const { target, view, pixels: to } = this;
    const isInView = target && Math.abs(to.x(target.x) - view.width / 2) <= view.width / 2 && Math.abs(to.y(target.y) - view.height / 2) <= view.height / 2;
    return isInView ? target : { x: view.x, y: view.y };
  }

  placeOf(px, py) {
    const to = this.pixels;
    return { x: (px - to.left) / to.across, y: (py - to.top) / to.down };
  }

  // Drawing

  redraw() { this.frame ||= requestAnimationFrame(() => this.draw()); }

  draw() {
    this.frame = 0;
    const { canvas, map, view } = this;
    view.isClose = this.isClose;
    this.drawMarks(drawMap(canvas, map, view, this.raster, this.features, devicePixelRatio, (pen, to) => this.drawDetail(pen, to)), this.pixels);
    // A finger scrolls the page until the map has been zoomed.
    canvas.style.touchAction = view.scale > 1.01 * this.whole.scale ? "none" : "pan-y";
    canvas.dataset.view = [view.x + map.origin[0], view.y + map.origin[1], view.scale / this.whole.scale].join(" ");
  }

  drawDetail(pen, to) {
    const { map, view, raster, aim } = this, coarse = raster ?? map.relief;
    const isWanted = closeup => closeup === this.target?.closeup || (pixelsPerCell(closeup, to) >= 1.5 && (!coarse || pixelsPerCell(closeup, to) < 0.75 * pixelsPerCell(coarse, to)));
    const closeups = this.showsCloseups ? map.closeups.filter(closeup => isWanted(closeup) && meetsView(closeup, to, view)) : [];
    closeups.sort((a, b) => (a === this.target?.closeup) - (b === this.target?.closeup) || pixelsPerCell(b, to) - pixelsPerCell(a, to));
    for (const closeup of closeups) drawCloseup(pen, to, closeup, () => this.redraw());
    const described = closeups.findLast(closeup => holds(closeup, aim.x, aim.y)) ?? closeups.at(-1);
    const isCoarse = coarse && map.cell && pixelsPerCell(coarse, to) > Math.max(8, 1.5 * map.cell * view.scale) && (!raster || raster.sample);
    this.say(described ? `The framed close-up: ${described.caption}` : isCoarse ? "This picture is coarser than the cells. \u201cdemcompare view\u201d shows each of them." : "");
  }

  drawMarks(pen, to) {
    const marks = [], { target, aim } = this;
    if (this.isAsked) {
      const [x, y] = [to.x(target.x), to.y(target.y)], cell = this.map.cells && cellAt(this.map.cells, target.x, target.y);
      const isLarge = cell && pixelsPerCell(this.map.cells, to) >= 14;
      marks.push(isLarge ? outlineOf(this.map.cells, to, ...cell, 1, 1) : new Path2D(`M${x - 11} ${y}a11 11 0 1 0 22 0a11 11 0 1 0-22 0`));
      for (const [layer, feature] of target.named ?? []) if (layer.starts) marks.push(pathOfFeature(layer, feature, to));
    }
    if (this.canvas.matches(":focus-visible") && !(this.isAsked && aim === target)) marks.push(new Path2D(`M${to.x(aim.x) - 7} ${to.y(aim.y)}h14m-7-7v14`));
    for (const mark of marks) paintMarkers(pen, mark, { crosses: true }, { colour: "#000", stressed: true });
  }

  say(text) { if (this.remark.textContent !== text) this.remark.textContent = text; }

  get hint() { return "Drag to pan. Click for the figures there; the wheel then zooms."; }

  showKey() {
    const layers = [this.raster, ...this.features].filter(Boolean);
    const keys = layers.filter(isDrawn).map(layer => keyOf(layer, !this.raster));
    this.holder.querySelector(".key").replaceChildren(this.remark, ...keys, element("p", {}, `${layers[0]?.caption ?? ""} ${this.hint}`));
    this.redraw();
  }

  resize() {
    const { canvas, view } = this;
    if (!canvas.clientWidth) return;
    const zoomed = view ? view.scale / this.whole.scale : 1;
    this.whole = wholeView(this.map, canvas.clientWidth, canvas.clientHeight);
    this.view = { ...this.whole, x: view?.x ?? 0, y: view?.y ?? 0, scale: zoomed > 1 ? Math.max(view.scale, this.whole.scale) : this.whole.scale * zoomed };
    this.draw();
  }

  // Moving

  // Puts a place at a pixel.
  put({ x, y }, px, py) {
    const { view, map, pixels: to } = this, within = (at, size) => Math.min(Math.max(at, -size), size);
    view.x = within(x - (px - view.width / 2) / to.across, Math.max(map.size[0], Math.abs(x)));
    view.y = within(y - (py - view.height / 2) / to.down, Math.max(map.size[1], Math.abs(y)));
    this.redraw();
  }

  pan(right, down) { this.put(this.view, this.view.width / 2 + right, this.view.height / 2 + down); }

  zoom(factor, place = this.aim) {
    const to = this.pixels;
    this.view.scale = Math.min(Math.max(this.view.scale * factor, this.whole.scale / 2), this.largestScale);
    this.put(place, to.x(place.x), to.y(place.y));
  }

  // The cross stays where it is on the screen, and the ground moves under it.
  step(right, down) {
    const to = this.pixels, { x, y } = this.aim;
    this.pan(right, down);
    this.target = this.placeOf(to.x(x), to.y(y));
    this.ask();
  }

  showAll() {
    this.view = { ...this.whole };
    this.target = undefined;
    this.ask();
  }

  // Shows a box or a point. `names` may name its feature, which the place alone does not tell on an edge or in a ring.
  goTo(bounds, names = []) {
    const { map, view, whole } = this, box = bounds.map((edge, i) => edge - map.origin[i % 2]), [west, south, east, north] = box;
    const isPoint = east <= west, named = new Map(), middle = { x: (west + east) / 2, y: (south + north) / 2 };
    for (const layer of map.features) {
      const feature = featureFor(layer, box, names);
      if (feature !== undefined) named.set(layer, feature);
    }
    const area = isPoint ? undefined : [...named].find(([layer]) => layer.starts);
    const closeup = isPoint ? closeupFor(map, middle) : undefined;
    const fitting = Math.min(view.width / (east - west) / map.metres[0], view.height / (north - south) / map.metres[1]) / 3;
    view.scale = Math.max(whole.scale, Math.min(isPoint ? this.scaleForPoint(closeup) : fitting, this.largestScale));
    // Away from the centre, so that the figures do not cover it.
    this.put(middle, ...(view.width < 500 ? [view.width / 2, view.height / 3.5] : [view.width / 3, view.height / 2]));
    for (const layer of named.keys()) if (!layer.starts && !this.shown.has(layer)) layer.box.click();
    this.ask({ ...(area ? placeWithin(...area, middle) : middle), named, closeup });
    this.holder.scrollIntoView({ block: "nearest" });
    this.canvas.focus({ preventScroll: true });
  }

  scaleForPoint(closeup) {
    const { view, whole } = this;
    if (!closeup) return Math.max(4 * whole.scale, Math.min(view.width / 5000, 200 * whole.scale));
    return (0.6 * Math.min(view.width, view.height) * view.scale) / (pixelsPerCell(closeup, this.pixels) * Math.max(...closeup.shape));
  }

  // Asking

  // With no place, it closes the figures.
  ask(place) {
    const close = element("button", { type: "button", ariaLabel: "Close", onclick: () => this.ask() }, "\u00d7");
    this.isAsked = Boolean(place);
    this.target = place ?? this.target;
    this.facts.replaceChildren(...(place ? [close, ...this.featureFacts(place), this.valueFacts(place)] : []));
    this.redraw();
  }

  featureFacts({ x, y, named }) {
    const [reachX, reachY] = this.map.metres.map(metres => POINT_REACH / this.view.scale / metres);
    return this.map.features.toReversed().flatMap(layer => {
      const here = this.shown.has(layer) ? featuresAt(layer, x, y, reachX, reachY) : [];
      const features = named?.has(layer) ? [...new Set([named.get(layer), ...(layer.starts ? [] : here)])] : here;
      return features.slice(0, 3).map(feature =>
        element("div", {}, ...layer.facts.filter(([, texts]) => texts[feature]).map(([name, texts]) => factLine(name, texts[feature]))));
    });
  }

  // The cell's own values where the page has them. Those of a sample say how far away they were taken.
  valueFacts(place) {
    const { map } = this, own = new Map(), nearby = [];
    for (const band of map.closeups.flatMap(closeup => closeup.bands).filter(band => holds(band, place.x, place.y))) {
      const value = valueAt(band, place.x, place.y);
      own.set(band.name, isNaN(value) ? "none" : heightText(value));
    }
    const isInCloseup = own.size > 0;
    for (const layer of this.answering(place)) {
      const value = valueAt(layer, place.x, place.y), away = layer.sample && distanceToSample(map, layer, place.x, place.y);
      if (own.has(layer.name) || (away && isInCloseup)) continue;
      if (away && !isNaN(value)) nearby.push(factLine(`${layer.name}, ${isFinite(away) ? `${lengthText(away)} away` : "nearby"}`, valueText(layer, value)));
      else if (!isNaN(value)) own.set(layer.name, valueText(layer, value));
      else if (!away && layer === this.raster && isVoid(layer, place.x, place.y)) own.set(layer.name, "none: masked or void");
    }
    const sampled = nearby.length ? [element("p", { className: "note" }, "This cell is not in the page. A sampled one has:"), ...nearby] : [];
    return element("div", {}, ...[...own].map(([name, text]) => factLine(name, text)), this.placeLine(place), ...sampled);
  }

  answering({ x, y }) { return this.map.rasters.filter(layer => (!layer.fitted || layer === this.raster) && holds(layer, x, y)); }

  placeLine({ x, y }) {
    const { origin, inDegrees, cell } = this.map, digits = inDegrees ? 5 + (cell < 5) + (cell < 0.5) : 1 + (cell > 0 && cell < 0.5);
    return element("p", {}, `At ${(x + origin[0]).toFixed(digits)}, ${(y + origin[1]).toFixed(digits)}`);
  }

  // Controls

  addChoices() {
    const { map, rasters } = this, choices = this.holder.firstElementChild;
    const option = (name, checked, change) => {
      const box = element("input", { type: "checkbox", checked, onchange: () => { change(box.checked); this.showKey(); } });
      choices.append(element("label", {}, box, ` ${name}`));
      return box;
    };
    if (rasters.length) {
      const names = [...rasters.map(layer => layer.name), this.bareName];
      this.choice = element("select", {}, ...names.map(name => element("option", {}, name)));
      this.choice.selectedIndex = this.raster ? rasters.indexOf(this.raster) : rasters.length;
      this.choice.onchange = () => { this.raster = rasters[this.choice.selectedIndex]; this.showKey(); };
      choices.append(element("label", {}, "Show ", this.choice));
    }
    for (const layer of map.features) layer.box = option(layer.name, this.shown.has(layer), on => this.shown[on ? "add" : "delete"](layer));
    if (map.closeups.length) this.closeupBox = option("Close-ups", (this.showsCloseups = true), on => (this.showsCloseups = on));
    const buttons = this.holder.querySelectorAll(".zoom button");
    [() => this.zoom(2), () => this.zoom(0.5), () => this.showAll()].forEach((action, index) => (buttons[index].onclick = action));
  }

  get bareName() { return this.map.relief ? "Relief only" : "Nothing"; }

  choose(place) { this.ask(place); }

  listenToPointers() {
    const { canvas } = this, pointers = new Map(), under = event => this.placeOf(event.offsetX, event.offsetY);
    let dragged = 0;
    canvas.onpointerdown = event => {
      canvas.setPointerCapture(event.pointerId);
      dragged = pointers.size ? Infinity : 0;
      pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
    };
    canvas.onpointermove = ({ pointerId, offsetX: x, offsetY: y }) => {
      if (!pointers.has(pointerId)) return;
      const [lastX, lastY] = pointers.get(pointerId), other = [...pointers].find(([id]) => id !== pointerId)?.[1];
      pointers.set(pointerId, [x, y]);
      dragged += Math.hypot(x - lastX, y - lastY);
      if (other) this.zoom(Math.hypot(x - other[0], y - other[1]) / (Math.hypot(lastX - other[0], lastY - other[1]) || 1), this.placeOf(...other));
      else this.pan(x - lastX, y - lastY);
    };
    canvas.onpointerup = event => pointers.delete(event.pointerId) && dragged < 5 && this.choose(under(event));
    canvas.onpointercancel = event => pointers.delete(event.pointerId);
    canvas.ondblclick = event => this.zoom(2, under(event));
    canvas.onfocus = canvas.onblur = () => this.redraw();
    canvas.addEventListener("wheel", event => {
      if (document.activeElement !== canvas && !event.ctrlKey) return;
      event.preventDefault();
      this.zoom(2 ** -Math.min(Math.max(event.deltaY * (event.deltaMode ? 30 : 1) / 200, -1), 1), under(event));
    }, { passive: false });
  }

  listenToKeys() {
    this.canvas.onkeydown = event => {
      const cell = this.map.cell * this.view.scale, step = event.shiftKey ? (cell >= 6 ? cell : 6) : 50, action = {
        ArrowLeft: () => this.step(step, 0), ArrowRight: () => this.step(-step, 0), ArrowUp: () => this.step(0, step), ArrowDown: () => this.step(0, -step),
        "+": () => this.zoom(2), "=": () => this.zoom(2), "-": () => this.zoom(0.5), Home: () => this.showAll(),
        Enter: () => this.choose(this.aim), Escape: () => this.ask(), Backspace: () => this.back.hidden || this.back.click(),
      }[event.key];
      if (action && !event.ctrlKey && !event.metaKey && !event.altKey) event.preventDefault(), action();
    };
  }

  listenToLinks() {
    document.addEventListener("click", ({ target }) => {
      const link = target.closest(".place") ?? (getSelection().isCollapsed ? target.closest("tr")?.querySelector(".place") : null);
      if (!link) return;
      const row = link.closest("tr, li, figure"), title = link.textContent;
      document.querySelector(".followed")?.classList.remove("followed");
      row?.classList.add("followed");
      this.back.hidden = false;
      this.back.onclick = () => {
        this.back.hidden = true;
        link.scrollIntoView({ block: "center" });
        link.focus({ preventScroll: true });
      };
      const names = [title, title.slice(0, title.lastIndexOf(": ")), ...[...(row?.cells ?? [])].map(cell => cell.textContent)];
      this.goTo(link.dataset.place.split(" ").map(Number), names.filter(Boolean));
    });
  }
}

if (document.getElementById("map")) {
  readMap(document.getElementById("map-data").textContent).then(map => {
    const holder = document.getElementById("map");
    // The viewer's scripts follow this one.
    new (typeof LiveMap === "undefined" ? ReportMap : LiveMap)(map, holder).start();
    setTimeout(() => { drawStills(map, holder); document.body.dataset.drawn = "yes"; }, 50);
  });
} else document.body.dataset.drawn = "yes";
