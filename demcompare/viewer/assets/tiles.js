// The cells behind the map: fetched as tiles of numbers, and shaded and coloured here.
// In a tile NaN is a void, and Infinity a cell that could not be read.

const MOST_TILES = 1000, MOST_REQUESTS = 2, UNREAD = "#c000c0";

async function request(path, parameters = {}, options = {}) {
  const answer = await fetch(`${path}?${new URLSearchParams(parameters)}`, options).catch(() => {
    throw new Error("The viewer does not answer. Start demcompare view again, and open the address that it prints.");
  });
  if (!answer.ok) throw new Error((await answer.json().catch(() => ({}))).error ?? answer.statusText);
  return answer;
}

const fetchJson = async (...asked) => (await request(...asked)).json();

const cellText = (value, unit, isUnread) => (isUnread ? "not read" : value === null ? "none" : heightText(value).replace(/m$/, unit));

// A lattice's values with one more on each side. `valueBeyond` gives those, or NaN.
function framed(values, height, width, valueBeyond) {
  const wide = width + 2, frame = new Float32Array(wide * (height + 2));
  for (let row = -1; row <= height; row++) {
    const isInside = row >= 0 && row < height;
    if (isInside) frame.set(values.subarray(row * width, (row + 1) * width), (row + 1) * wide + 1);
    for (let column = -1; column <= width; column += isInside ? width + 1 : 1) frame[(row + 1) * wide + column + 1] = valueBeyond(row, column);
  }
  return frame;
}

// The rise per metre east and south, by Horn's method. Beside a void it is one-sided, unless it must be `exact`.
function gradientsOf(frame, height, width, [across, down], exact) {
  const wide = width + 2, east = new Float32Array(height * width), south = new Float32Array(height * width);
  const oneSided = (before, own, after) => (isFinite(before + after) ? (after - before) / 2 : isFinite(after) ? after - own : isFinite(before) ? own - before : 0);
  for (let row = 0, i = 0; row < height; row++) {
    for (let at = (row + 1) * wide + 1, end = at + width; at < end; at++, i++) {
      const falling = frame[at + wide + 1] - frame[at - wide - 1], rising = frame[at - wide + 1] - frame[at + wide - 1];
      east[i] = (falling + rising + 2 * (frame[at + 1] - frame[at - 1])) / 8 / across;
      south[i] = (falling - rising + 2 * (frame[at + wide] - frame[at - wide])) / 8 / down;
      if (isFinite(east[i] + south[i])) continue;
      east[i] = exact ? NaN : oneSided(frame[at - 1], frame[at], frame[at + 1]) / across;
      south[i] = exact ? NaN : oneSided(frame[at - wide], frame[at], frame[at + wide]) / down;
    }
  }
  return [east, south];
}

function colouringOf(scale) {
  const range = `${scale.low} ${scale.high}`;
  if (scale.colouring?.range !== range) scale.colouring = { range, colourOf: colouring(scale) };
  return scale.colouring.colourOf;
}

// A style has the `layer` that is shown, if any, and the `gain` by which the relief is exaggerated.
function paint({ layer, gain }, [height, width], metres, frame, values) {
  const [east, south] = gradientsOf(frame, height, width, metres, layer?.ofTerrain === "slope");
  const pixels = new ImageData(width, height), bytes = pixels.data, colourOf = layer && colouringOf(layer.scale);
  const [masked, unread] = [MASKED, UNREAD].map(colour => packedColour(channels(colour)));
  for (let row = 0, i = 0; row < height; row++) {
    for (let column = 0; column < width; column++, i++) {
      const z = frame[(row + 1) * (width + 2) + column + 1], squared = east[i] * east[i] + south[i] * south[i];
      const value = layer?.ofTerrain === "slope" && isFinite(z) ? 100 * Math.sqrt(squared) : values ? values[i] : z;
      // The light comes from the north-west. Level ground gets 0.71 of it.
      const lit = Math.max((Math.SQRT1_2 + (gain * (east[i] + south[i])) / 2) / Math.sqrt(1 + gain * gain * squared), 0);
      let colour = WHITE, light = !layer ? 0.08 + 0.95 * lit : isFinite(z + lit) && layer.ofTerrain !== "slope" ? Math.min(0.62 + 0.5 * lit, 1) : 1;
      if (value === Infinity) colour = unread, light = 1;
      else if (isNaN(value)) colour = masked, light = isFinite(z) ? light : 1;
      else if (layer && !(layer.clearAtZero && value === 0)) colour = colourOf(value);
      bytes[4 * i] = (colour & 255) * light, bytes[4 * i + 1] = ((colour >> 8) & 255) * light, bytes[4 * i + 2] = ((colour >> 16) & 255) * light;
      bytes[4 * i + 3] = 255;
    }
  }
  const canvas = element("canvas", { width, height });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas;
}

class Tiles {
  held = new Map();
  wanted = [];
  requests = 0;

  // `inputs` is the server's description of them, and `changed` is called with the reasons for any unread cells when tiles have come.
  constructor(map, inputs, changed) {
    const [a, b, c, d, e, f] = inputs.transform;
    Object.assign(this, inputs, { changed, transform: [a, d, b, e, c - map.origin[0], f - map.origin[1]] });
  }

  static key = (name, { stride, column, row }) => `${stride} ${column} ${row} ${name}`;

  get(name, place) { return this.held.get(Tiles.key(name, place)); }

  placed(stride, column, row) {
    const [a, b, c, d] = this.transform.map(term => term * stride), span = this.edge * stride;
    return { stride, column, row, shape: [this.edge, this.edge], transform: [a, b, c, d, ...placeAt(this, column * span, row * span)] };
  }

  // The tiles in view, as many of those nearest to a place as the budget allows; and whether that is all of them.
  inView(corners, cellsPerPixel, near, cost) {
    const [height, width] = this.shape, ideal = 2 ** Math.floor(Math.log2(Math.max(1.5 * cellsPerPixel, 1)));
    const stride = this.strides.findLast(stride => stride <= ideal && (stride === 1 || 4 * (this.edge * stride) ** 2 * cost <= this.budget));
    const span = this.edge * stride, positions = corners.map(({ x, y }) => positionIn(this, x, y)), [nearColumn, nearRow] = positionIn(this, near.x, near.y);
    const [[left, right], [top, bottom]] = [width, height].map((size, axis) => {
      const ends = positions.map(position => position[axis]);
      return [Math.floor(Math.max(Math.min(...ends), 0) / span), Math.ceil(Math.min(Math.max(...ends), size) / span)];
    });
    const isAffordable = (Math.min(right * span, width) - left * span) * (Math.min(bottom * span, height) - top * span) * cost <= this.budget;
    // From afar, the few that the budget allows would be a speck.
    if (!isAffordable && span / cellsPerPixel < 120) return { places: [], isWhole: false };
    const places = [], distance = ({ column, row }) => Math.hypot((column + 0.5) * span - nearColumn, (row + 0.5) * span - nearRow);
    for (let row = top; row < bottom; row++) for (let column = left; column < right; column++) places.push(this.placed(stride, column, row));
    places.sort((a, b) => distance(a) - distance(b));
    return { places: isAffordable ? places : places.slice(0, Math.floor(this.budget / cost / span ** 2)), isWhole: isAffordable };
  }

  // Fetches these names at these places, and forgets what was wanted before.
  want(names, places) {
    const all = places.flatMap(place => names.map(name => [name, place]));
    this.wanted = all.filter(([name, place]) => !this.get(name, place));
    for (const key of all.map(wanted => Tiles.key(...wanted)).filter(key => this.held.has(key))) {
      const tile = this.held.get(key);
      this.held.delete(key), this.held.set(key, tile);
    }
    for (const key of [...this.held.keys()].slice(0, Math.max(this.held.size - Math.max(MOST_TILES, all.length), 0))) this.held.delete(key);
    this.fetchMore();
  }

  // A damaged file stays so, but a request that failed is worth another try.
  forgetFailures() { this.held.forEach((tile, key) => tile.hasFailed && this.held.delete(key)); }

  get isBusy() { return this.requests > 0; }

  // The next tile that is wanted brings as large a box of others as it can, since a request costs more than a tile.
  fetchMore() {
    while (this.requests < MOST_REQUESTS && this.wanted.length) {
      const [[name, { stride, column, row }]] = this.wanted, most = this.atOnce / this.costs[name] / (this.edge * stride) ** 2;
      const inBox = ({ top, bottom, left, right }) =>
        this.wanted.filter(([other, place]) => other === name && place.row >= top && place.row < bottom && place.column >= left && place.column < right);
      const size = box => (box.bottom - box.top) * (box.right - box.left);
      let box = { top: row, bottom: row + 1, left: column, right: column + 1 };
      for (const [side, step] of [["left", -1], ["right", 1], ["top", -1], ["bottom", 1]]) {
        for (let wider; size((wider = { ...box, [side]: box[side] + step })) <= most && inBox(wider).length === size(wider); ) box = wider;
      }
      const taken = inBox(box);
      this.wanted = this.wanted.filter(wanted => !taken.includes(wanted));
      this.fetch(name, stride, box, taken.map(([, place]) => ({ ...place })));
    }
  }

  async fetch(layer, stride, box, tiles) {
    const { edge } = this, width = (box.right - box.left) * edge, pixels = tiles.length * edge ** 2;
    let all, about;
    tiles.forEach(tile => this.held.set(Tiles.key(layer, tile), tile));
    this.requests++;
    try {
      const bytes = await (await request("tiles", { layer, stride, ...box, opening: this.opening })).arrayBuffer();
      all = new Float32Array(bytes, 0, pixels), about = JSON.parse(new TextDecoder().decode(bytes.slice(all.byteLength)));
    } catch (error) {
      all = new Float32Array(pixels).fill(Infinity), about = { unread: [error.message] };
    }
    for (const tile of tiles) {
      const values = new Float32Array(edge ** 2), first = ((tile.row - box.top) * width + tile.column - box.left) * edge;
      for (let line = 0, from = first; line < edge; line++, from += width) values.set(all.subarray(from, from + edge), line * edge);
      const unread = about.unread.length && values.includes(Infinity) ? about.unread : [];
      Object.assign(tile, { values, unread, metres: about.metres?.[tile.row - box.top] ?? [1, 1], hasFailed: !about.metres });
    }
    this.requests--;
    this.fetchMore();
    this.changed(about.unread);
  }

  // The finest value that is held for a place, and the tile that has it.
  at(name, x, y) {
    const [column, row] = cellAt(this, x, y);
    for (const stride of this.strides) {
      const span = this.edge * stride, tile = this.get(name, { stride, column: Math.floor(column / span), row: Math.floor(row / span) });
      if (tile?.values) return [tile.values[Math.floor((row % span) / stride) * this.edge + Math.floor((column % span) / stride)], tile];
    }
    return [NaN];
  }

  // A tile's picture, painted again when the style changes or its neighbours have come. None until its numbers are here.
  picture(style, place) {
    const { edge } = this, heights = this.get(style.model, place), own = style.name === style.model ? heights : this.get(style.name, place);
    if (!(heights?.values && own?.values)) return undefined;
    const around = [-1, 0, 1].map(down => [-1, 0, 1].map(right => this.get(style.model, { ...place, column: place.column + right, row: place.row + down })?.values));
    const neighbours = around.flat().filter(Boolean).length;
    if (own.painted?.style !== style.key || (own.painted.neighbours < neighbours && !this.isBusy)) {
      const beyond = (row, column) => around[Math.floor(row / edge) + 1][Math.floor(column / edge) + 1]?.[((row + edge) % edge) * edge + ((column + edge) % edge)] ?? NaN;
      const canvas = paint(style, place.shape, heights.metres, framed(heights.values, edge, edge, beyond), own.values);
      own.painted = { style: style.key, neighbours, canvas };
    }
    return own.painted.canvas;
  }

  // Those of other strides that are already painted lie beneath, so that zooming leaves no holes.
  draw(pen, to, view, style, places) {
    pen.save();
    pen.clip(outlineOf(this, to, 0, 0, this.shape[1], this.shape[0]));
    const earlier = [...this.held.values()].filter(tile => tile.stride !== places[0]?.stride && tile.painted?.style === style.key && meetsView(tile, to, view));
    for (const tile of earlier.sort((a, b) => b.stride - a.stride)) drawTile(pen, to, tile, tile.painted.canvas);
    for (const place of places) {
      const picture = this.picture(style, place);
      if (picture) drawTile(pen, to, place, picture);
    }
    pen.restore();
  }
}

// On whole pixels if it is upright, since the edges of neighbours would else show as lines, like seams.
function drawTile(pen, to, place, picture) {
  const isSmooth = pixelsPerCell(place, to) < 2, [[left, top], [, topOfRight], [right, bottom]] = cornersOf(place, to, 0, 0, ...place.shape);
  if (top !== topOfRight) return drawPicture(pen, to, place, picture, isSmooth);
  const snapped = at => Math.round(at * devicePixelRatio) / devicePixelRatio;
  pen.imageSmoothingEnabled = isSmooth;
  pen.drawImage(picture, snapped(left), snapped(top), snapped(right) - snapped(left), snapped(bottom) - snapped(top));
}
