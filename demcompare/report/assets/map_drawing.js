// Draws the layers on a canvas. A view has a centre x and y, pixels per metre, and a width and height in pixels.
// It `isClose` if a tint or a marker would hide the cells, and `namesAll` on paper.

const NO_DATA = "#dfe4dd", MASKED = "#8fa08a", WHITE = 0xffffffff, ARROW_PIXELS = 22;

const channels = colour => [1, 3, 5].map(at => parseInt(colour.slice(at, at + 2), 16));

function imageOf(layer, colourOf) {
  const [height, width] = layer.shape, pixels = new ImageData(width, height), filled = [];
  const words = new Uint32Array(pixels.data.buffer);
  for (let i = 0; i < words.length; i++) {
    if ((words[i] = colourOf(layer.values[i], i)) && filled.length <= 4000) filled.push(i);
  }
  const canvas = element("canvas", { width, height });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  // A few scattered cells would vanish when the whole is in view.
  return { canvas, words, few: filled.length <= 4000 && filled.length < words.length / 50 ? filled : [] };
}

const packedColour = ([red, green, blue]) => ((255 << 24) | (blue << 16) | (green << 8) | red) >>> 0;

// Gives the packed colour of a value.
function colouring({ palette, low, high }) {
  const stops = palette.map(channels), colours = Uint32Array.from({ length: 256 }, (_, step) => {
    const place = (step / 255) * (stops.length - 1), first = Math.min(Math.floor(place), stops.length - 2);
    return packedColour(stops[first].map((value, k) => Math.round(value + (stops[first + 1][k] - value) * (place - first))));
  });
  return value => colours[Math.round(255 * Math.min(Math.max((value - low) / (high - low), 0), 1))];
}

function rasterImage(layer) {
  const { scale, kinds, clear, offset } = layer, colourOf = scale && colouring(scale);
  if (kinds) return imageOf(layer, value => (isNaN(value) ? 0 : packedColour(channels(kinds[value].colour))));
  return imageOf(layer, (value, i) => (isNaN(value) || clear?.[i] ? 0 : colourOf(value + offset)));
}

function reliefImage(relief, strength) {
  return imageOf(relief, value => value && packedColour(Array(3).fill(Math.min(255, Math.round(255 - strength * (52 - value))))));
}

function pixelsOf(map, view) {
  const across = view.scale * map.metres[0], down = -view.scale * map.metres[1];
  const left = view.width / 2 - across * view.x, top = view.height / 2 - down * view.y;
  return { across, down, left, top, x: x => left + across * x, y: y => top + down * y };
}

function pixelsPerCell({ transform: [a, b] }, to) {
  return Math.hypot(a * to.across, b * to.down);
}

function cornersOf(layer, to, column, row, width, height) {
  return [[0, 0], [width, 0], [width, height], [0, height]].map(([right, down]) => placeAt(layer, column + right, row + down)).map(([x, y]) => [to.x(x), to.y(y)]);
}

const outlineOf = (...cells) => new Path2D(`M${cornersOf(...cells).join("L")}z`);

function meetsView(layer, to, view) {
  const corners = cornersOf(layer, to, 0, 0, layer.shape[1], layer.shape[0]);
  return [view.width, view.height].every((size, axis) => corners.some(corner => corner[axis] > 0) && corners.some(corner => corner[axis] < size));
}

function drawPicture(pen, to, layer, picture, smooth) {
  pen.save();
  pen.transform(to.across, 0, 0, to.down, to.left, to.top);
  pen.transform(...layer.transform);
  pen.imageSmoothingEnabled = smooth;
  pen.drawImage(picture, 0, 0);
  pen.restore();
}

function drawCloseup(pen, to, closeup, loaded) {
  closeup.image ??= element("img", { src: closeup.address, onload: loaded });
  if (closeup.image.complete) drawPicture(pen, to, closeup, closeup.image, false);
  Object.assign(pen, { strokeStyle: "#000", lineWidth: 1.5 }).stroke(outlineOf(closeup, to, 0, 0, closeup.shape[1], closeup.shape[0]));
}

function drawImage(pen, to, layer, image, smooth) {
  drawPicture(pen, to, layer, image.canvas, smooth);
  const [a, b, c, d, e, f] = layer.transform;
  if (smooth || pixelsPerCell(layer, to) >= 5) return;
  for (const i of image.few) {
    const column = (i % layer.shape[1]) + 0.5, row = Math.floor(i / layer.shape[1]) + 0.5, word = image.words[i];
    pen.fillStyle = `rgb(${word & 255} ${(word >> 8) & 255} ${(word >> 16) & 255})`;
    pen.fillRect(to.x(a * column + c * row + e) - 2.5, to.y(b * column + d * row + f) - 2.5, 5, 5);
  }
}

function hatching(pen, colour, crossed) {
  const tile = element("canvas", { width: 10, height: 10 }), own = tile.getContext("2d");
  own.strokeStyle = colour;
  own.stroke(new Path2D(crossed ? "M0 10L10 0M0 0L10 10" : "M0 10L10 0"));
  return pen.createPattern(tile, "repeat");
}

function writeOn(pen, text, x, y, align = "center", size = 12) {
  Object.assign(pen, { font: `600 ${size}px system-ui, sans-serif`, textAlign: align, lineJoin: "round", lineWidth: 3.5 });
  Object.assign(pen, { strokeStyle: "#fff", fillStyle: "#000" });
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

function paintArea(pen, path, kind, index, tinted, fine) {
  if (tinted) Object.assign(pen, { fillStyle: kind.colour + (kind.stressed ? "66" : "30") }).fill(path);
  if (tinted && kind.stressed) Object.assign(pen, { fillStyle: hatching(pen, kind.colour, index % 2) }).fill(path);
  const plain = { strokeStyle: fine ? "#1c243018" : "#1c243099", lineWidth: 0.8 };
  Object.assign(pen, kind.stressed ? { strokeStyle: kind.colour, lineWidth: 2.2 } : plain).stroke(path);
}

function addRing(path, { points, starts }, ring, to) {
  for (let i = 2 * starts[ring]; i < 2 * starts[ring + 1]; i += 2) {
    path[i > 2 * starts[ring] ? "lineTo" : "moveTo"](to.x(points[i]), to.y(points[i + 1]));
  }
}

function pathOfFeature(layer, feature, to) {
  const path = new Path2D();
  layer.owners.forEach((owner, ring) => owner === feature && addRing(path, layer, ring, to));
  return path;
}

// Writes each name that has room, in its area or else just above or below it.
function writeNames(pen, view, labels) {
  const taken = [], size = view.namesAll ? 9 : 12;
  pen.font = `600 ${size}px system-ui, sans-serif`;
  for (const [name, x, y] of labels) {
    const half = pen.measureText(name).width / 2 + 2, middle = view.namesAll ? Math.min(Math.max(x, half), view.width - half) : x;
    const isFree = line => taken.every(([otherX, otherY, otherHalf]) => Math.abs(otherX - middle) > half + otherHalf || Math.abs(otherY - line) >= size);
    const line = [y, y + size, y - size].find(isFree);
    if (line !== undefined) taken.push([middle, line, half]), writeOn(pen, name, middle, line, "center", size);
  }
}

function drawAreas(pen, to, view, layer, tinted) {
  const { owners, boxes, kinds, kindOf } = layer, paths = kinds.map(() => new Path2D()), labels = new Map();
  let inView = 0;
  for (let ring = 0; ring < owners.length; ring++) {
    const left = to.x(boxes[4 * ring]), bottom = to.y(boxes[4 * ring + 1]), right = to.x(boxes[4 * ring + 2]), top = to.y(boxes[4 * ring + 3]);
    if (right < 0 || left > view.width || bottom < 0 || top > view.height) continue;
    const kind = kindOf[owners[ring]], path = paths[kind];
    inView++;
    if (right - left < 3 && bottom - top < 3) path.rect(left, top, Math.max(right - left, 1), Math.max(bottom - top, 1));
    else addRing(path, layer, ring, to);
    // Paper cannot be zoomed or asked, so there a stressed area is named however small it is.
    const name = layer.facts[0][1][owners[ring]].split("/").pop(), { stressed } = kinds[kind];
    const fits = right - left > (view.namesAll ? (stressed ? 0 : 6) : stressed ? 5.5 : 12) * name.length;
    if (fits && labels.size < 150 && !labels.has(owners[ring])) {
      const middle = { x: (boxes[4 * ring] + boxes[4 * ring + 2]) / 2, y: boxes[4 * ring + 3] + Math.min(12, (bottom - top) / 2) / to.down };
      const isBox = layer.starts[ring + 1] - layer.starts[ring] <= 5 && owners[ring + 1] !== owners[ring];
      const { x, y } = isBox ? middle : ((layer.insides ??= [])[owners[ring]] ??= placeWithin(layer, owners[ring], { x: middle.x, y: (boxes[4 * ring + 1] + boxes[4 * ring + 3]) / 2 }));
      labels.set(owners[ring], [name, to.x(x), to.y(y) + 4]);
    }
  }
  kinds.forEach((kind, index) => paintArea(pen, paths[index], kind, index, tinted, inView > 3000));
  writeNames(pen, view, labels.values());
}

function markerPath(path, layer, kind, x, y, radius) {
  if (layer.crosses && kind.stressed) return path.addPath(new Path2D(`M${x - 4} ${y - 4}l8 8m0-8l-8 8`));
  path.moveTo(x + radius, y);
  path.arc(x, y, radius, 0, 2 * Math.PI);
}

function paintMarkers(pen, path, layer, kind, outlined) {
  if (layer.arrows || (layer.crosses && kind.stressed)) {
    Object.assign(pen, { strokeStyle: "#fff", lineWidth: 4, lineCap: "round" }).stroke(path);
    return Object.assign(pen, { strokeStyle: kind.colour, lineWidth: 1.8 }).stroke(path);
  }
  Object.assign(pen, { fillStyle: kind.colour }).fill(path);
  if (outlined) Object.assign(pen, { strokeStyle: "#333", lineWidth: 0.7 }).stroke(path);
}

function arrowPath(path, x, y, east, north) {
  const length = Math.min(Math.hypot(east, north), 6) * ARROW_PIXELS, angle = Math.atan2(-north, east);
  const tipX = x + length * Math.cos(angle), tipY = y + length * Math.sin(angle), head = Math.min(5, length / 2);
  path.moveTo(x, y), path.lineTo(tipX + 0.01, tipY);
  for (const turn of [-0.5, 0.5]) path.moveTo(tipX, tipY), path.lineTo(tipX - head * Math.cos(angle + turn), tipY - head * Math.sin(angle + turn));
}

function drawPoints(pen, to, view, layer) {
  const { points, kinds, kindOf, arrows } = layer, visible = [];
  for (let i = 0; i < kindOf.length; i++) {
    const x = to.x(points[2 * i]), y = to.y(points[2 * i + 1]);
    if (x > -20 && y > -20 && x < view.width + 20 && y < view.height + 20) visible.push([i, x, y]);
  }
  const few = visible.length <= 1500, paths = kinds.map(() => new Path2D());
  for (const [i, x, y] of arrows ? visible.slice(0, 500) : visible) {
    if (arrows) arrowPath(paths[kindOf[i]], x, y, arrows[2 * i], arrows[2 * i + 1]);
    else if (layer.crosses && view.isClose) paths[kindOf[i]].addPath(new Path2D(`M${x - 30} ${y - 30}l14 14M${x + 30} ${y - 30}l-14 14`));
    else markerPath(paths[kindOf[i]], layer, kinds[kindOf[i]], x, y, few ? 4.5 : 1.8);
  }
  // The kinds that matter most come last, and so lie on top.
  const order = [...kinds.keys()].sort((a, b) => kinds[a].stressed - kinds[b].stressed);
  order.forEach(index => paintMarkers(pen, paths[index], layer, { ...kinds[index], stressed: kinds[index].stressed || (layer.crosses && view.isClose) }, few));
  if (visible.length <= 25 && !layer.crosses && !arrows) visible.forEach(([i, x, y]) => writeOn(pen, layer.facts[0][1][i], x + 7, y + 4, "left"));
}

const lengthText = metres => (metres >= 1000 ? `${Number((metres / 1000).toPrecision(2))} km` : `${Number(metres.toPrecision(2))} m`);

function drawScaleBar(pen, view) {
  const power = 10 ** Math.floor(Math.log10(110 / view.scale));
  const length = [5, 2, 1].map(digit => digit * power).find(metres => metres * view.scale <= 110);
  pen.fillStyle = "#fff", pen.fillRect(9, view.height - 13, length * view.scale + 2, 5);
  pen.fillStyle = "#000", pen.fillRect(10, view.height - 12, length * view.scale, 3);
  writeOn(pen, lengthText(length), 10, view.height - 17, "left");
}

// `drawDetail` adds what is finer than the rasters, under the features.
function drawMap(canvas, map, view, raster, features, sharpness, drawDetail) {
  canvas.width = Math.round(view.width * sharpness), canvas.height = Math.round(view.height * sharpness);
  const pen = canvas.getContext("2d"), to = pixelsOf(map, view), { relief } = map;
  pen.scale(sharpness, sharpness);
  pen.fillStyle = relief || raster ? NO_DATA : "#f3f5f7";
  pen.fillRect(0, 0, view.width, view.height);
  if (raster?.scale) {
    // Bare relief is nearly white, and would read as no error.
    if (relief) drawImage(pen, to, relief, (relief.masked ??= imageOf(relief, value => value && packedColour(channels(MASKED)))), false);
    if (raster.clear) drawPicture(pen, to, raster, (raster.blank ??= imageOf(raster, (_, i) => raster.clear[i] && WHITE)).canvas, false);
  } else if (relief) drawImage(pen, to, relief, (relief.bare ??= reliefImage(relief, 3)), true);
  if (raster?.values) drawImage(pen, to, raster, (raster.image ??= rasterImage(raster)), false);
  if (raster && relief) {
    pen.globalCompositeOperation = "multiply";
    drawImage(pen, to, relief, (relief.light ??= reliefImage(relief, 1.1)), true);
    pen.globalCompositeOperation = "source-over";
  }
  drawDetail?.(pen, to);
  for (const layer of features) layer.starts ? drawAreas(pen, to, view, layer, !raster && !view.isClose) : drawPoints(pen, to, view, layer);
  drawScaleBar(pen, view);
  return pen;
}

function swatch(colour, name) {
  const sample = element("span", { className: "swatch" });
  sample.style.background = colour;
  return element("span", { className: "whole" }, sample, name);
}

function keyOf(layer, tinted) {
  if (layer.scale) {
    const { palette, low, high, unit } = layer.scale, ramp = element("span", { className: "ramp" });
    ramp.style.background = `linear-gradient(to right, ${palette.join(",")})`;
    return element("p", {}, `${low ? "\u2264 " : ""}${low} ${unit}`, ramp, `\u2265 ${high} ${unit}`, swatch(MASKED, "No value: masked or void"));
  }
  const used = new Set(layer.kindOf ?? layer.values);
  const entries = layer.kinds.map((kind, index) => {
    const sample = element("canvas", { width: 52, height: 24 }), pen = sample.getContext("2d"), path = new Path2D();
    pen.scale(2, 2);
    if (layer.values) Object.assign(pen, { fillStyle: kind.colour }).fillRect(0, 0, 26, 12);
    else if (layer.starts) paintArea(pen, new Path2D("M1 1h24v10H1z"), kind, index, tinted, false);
    else layer.arrows ? arrowPath(path, 2, 6, 1, 0) : markerPath(path, layer, kind, 13, 6, 4.5), paintMarkers(pen, path, layer, kind, true);
    return used.has(index) && element("li", {}, sample, layer.arrows && !index ? `${kind.name}: this arrow is ${layer.typical} m` : kind.name);
  });
  return element("ul", { className: "legend" }, ...entries.filter(Boolean));
}
