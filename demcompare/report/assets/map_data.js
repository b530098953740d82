// Reads what report/map_data.py wrote, and finds what lies at a place.

const HALF_FLOATS = Float32Array.from({ length: 65536 }, (_, bits) => {
  const exponent = (bits >> 10) & 31, fraction = (bits & 1023) / 1024;
  return (bits >> 15 ? -1 : 1) * (exponent === 31 ? NaN : exponent ? (1 + fraction) * 2 ** (exponent - 15) : fraction * 2 ** -14);
});

async function readMap(text) {
  const binary = atob(text), packed = new Uint8Array(binary.length);
  for (let i = 0; i < packed.length; i++) packed[i] = binary.charCodeAt(i);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const start = 4 + new DataView(bytes.buffer).getUint32(0, true);
  const map = JSON.parse(new TextDecoder().decode(bytes.subarray(4, start)));

  function unpacked([type, offset, length]) {
    const size = Number(type[1]), joined = new Uint8Array(size * length);
    for (let place = 0, from = start + offset; place < size; place++) {
      for (let i = place; i < joined.length; i += size) joined[i] = bytes[from++];
    }
    const values = new { u1: Uint8Array, u4: Uint32Array, f2: Uint16Array, f4: Float32Array }[type](joined.buffer);
    return type === "f2" ? new Float32Array(length).map((_, i) => HALF_FLOATS[values[i]]) : values;
  }

  for (const layer of [map.relief, ...map.rasters, ...map.features, ...map.closeups.flatMap(closeup => closeup.bands)].filter(Boolean)) {
    for (const key of ["values", "heights", "clear", "points", "arrows", "starts", "owners", "kindOf"]) layer[key] &&= unpacked(layer[key]);
    if (layer.starts) layer.boxes = boxesOfRings(layer);
    // A link's place is rounded to about a centimetre.
    if (layer.points) layer.rounding = 0.02 / map.metres[1];
  }
  return map;
}

function boxesOfRings({ points, starts, owners }) {
  const boxes = new Float32Array(4 * owners.length);
  for (let ring = 0; ring < owners.length; ring++) {
    let west = Infinity, south = Infinity, east = -Infinity, north = -Infinity;
    for (let i = 2 * starts[ring]; i < 2 * starts[ring + 1]; i += 2) {
      west = Math.min(west, points[i]), east = Math.max(east, points[i]);
      south = Math.min(south, points[i + 1]), north = Math.max(north, points[i + 1]);
    }
    boxes.set([west, south, east, north], 4 * ring);
  }
  return boxes;
}

const isDrawn = layer => Boolean(layer.scale || layer.kinds);

// Between the map and the columns and rows of anything that has a transform.
const placeAt = ({ transform: [a, b, c, d, e, f] }, column, row) => [a * column + c * row + e, b * column + d * row + f];

function positionIn({ transform: [a, b, c, d, e, f] }, x, y) {
  const size = a * d - b * c;
  return [(d * (x - e) - c * (y - f)) / size, (a * (y - f) - b * (x - e)) / size];
}

const cellAt = (layer, x, y) => positionIn(layer, x, y).map(Math.floor);

function indexAt(layer, x, y) {
  const [column, row] = cellAt(layer, x, y), [height, width] = layer.shape;
  return column >= 0 && column < width && row >= 0 && row < height ? row * width + column : -1;
}

const holds = (layer, x, y) => indexAt(layer, x, y) >= 0;
const valueAt = (layer, x, y) => layer.values[indexAt(layer, x, y)] + (layer.offset ?? 0);
const isVoid = (layer, x, y) => isNaN(valueAt(layer, x, y)) && !layer.clear?.[indexAt(layer, x, y)];

// The metres to the one cell that stands for this place: 0 in that very cell, and Infinity if it is not known.
function distanceToSample(map, layer, x, y) {
  const { stride, first } = layer.sample, position = positionIn(layer, x, y);
  if (!stride) return Infinity;
  if (position.every((at, axis) => Math.floor((at % 1) * stride) === first[axis])) return 0;
  const [sampleX, sampleY] = placeAt(layer, ...position.map((at, axis) => Math.floor(at) + (first[axis] + 0.5) / stride));
  return Math.hypot((sampleX - x) * map.metres[0], (sampleY - y) * map.metres[1]);
}

// The close-up that was made for a place, or else the finest that has it.
function closeupFor(map, { x, y }) {
  const isOwn = ({ of }) => Boolean(of) && Math.hypot((of[0] - x) * map.metres[0], (of[1] - y) * map.metres[1]) < 0.02;
  const cell = ({ transform: [a, b] }) => Math.hypot(a, b);
  return map.closeups.filter(closeup => holds(closeup, x, y)).sort((a, b) => isOwn(b) - isOwn(a) || cell(a) - cell(b))[0];
}

function boxesOfFeatures({ points, starts, owners, boxes, kindOf }) {
  if (!starts) return Array.from(kindOf, (_, i) => [points[2 * i], points[2 * i + 1], points[2 * i], points[2 * i + 1]]);
  const whole = [];
  owners.forEach((owner, ring) => {
    const box = boxes.subarray(4 * ring, 4 * ring + 4);
    whole[owner] = (whole[owner] ?? [...box]).map((edge, side) => (side < 2 ? Math.min : Math.max)(edge, box[side]));
  });
  return whole;
}

// The feature that a link means: one that has its box, or for a point an area with one of its names. Names break ties.
function featureFor(layer, box, names) {
  const size = Math.max(box[2] - box[0], box[3] - box[1]), rounding = 1e-6 * Math.max(...box.map(Math.abs)) + layer.rounding;
  let best, least = Infinity;
  (layer.wholeBoxes ??= boxesOfFeatures(layer)).forEach((own, feature) => {
    const isNamed = names.includes(layer.facts[0]?.[1][feature]), misfit = Math.max(...own.map((edge, side) => Math.abs(edge - box[side])));
    const fits = layer.starts && !size ? isNamed : misfit <= (isNamed ? 0.5 : 0.01) * size + rounding;
    const badness = misfit + (isNamed ? 0 : size + 2 * rounding);
    if (fits && badness < least) best = feature, least = badness;
  });
  return best;
}

// A place in an area: the preferred one if that is inside, and else the middle of its widest stretch on a few rows.
function placeWithin(layer, feature, preferred) {
  if (featuresAt(layer, preferred.x, preferred.y).includes(feature)) return preferred;
  const { points, starts, owners, boxes } = layer, rings = [...owners.keys()].filter(ring => owners[ring] === feature);
  let best = preferred, widest = 0;
  for (const y of rings.slice(0, 20).flatMap(ring => [0.3, 0.5, 0.7].map(share => boxes[4 * ring + 1] * share + boxes[4 * ring + 3] * (1 - share)))) {
    const crossings = rings.flatMap(ring => crossingsOf(points, starts, ring, y)).sort((a, b) => a - b);
    for (let i = 0; i + 1 < crossings.length; i += 2) {
      if (crossings[i + 1] - crossings[i] > widest) widest = crossings[i + 1] - crossings[i], best = { x: crossings[i] + widest / 2, y };
    }
  }
  return best;
}

function crossingsOf(points, starts, ring, y) {
  const crossings = [];
  for (let i = 2 * starts[ring]; i < 2 * starts[ring + 1] - 2; i += 2) {
    const [x1, y1, x2, y2] = points.subarray(i, i + 4);
    if (y1 > y !== y2 > y) crossings.push(x1 + ((y - y1) / (y2 - y1)) * (x2 - x1));
  }
  return crossings;
}

// The areas that hold a place, or else the points within a reach of it, the nearest first.
function featuresAt({ points, starts, owners, boxes }, x, y, reachX, reachY) {
  if (!starts) {
    const near = [];
    for (let i = 0; i < points.length; i += 2) {
      const distance = Math.hypot((points[i] - x) / reachX, (points[i + 1] - y) / reachY);
      if (distance <= 1) near.push([distance, i / 2]);
    }
    return near.sort((a, b) => a[0] - b[0]).map(([, feature]) => feature);
  }
  const inside = new Set();
  for (let ring = 0; ring < owners.length; ring++) {
    if (x < boxes[4 * ring] || y < boxes[4 * ring + 1] || x > boxes[4 * ring + 2] || y > boxes[4 * ring + 3]) continue;
    const isInRing = crossingsOf(points, starts, ring, y).filter(crossing => x < crossing).length % 2;
    if (isInRing && !inside.delete(owners[ring])) inside.add(owners[ring]);
  }
  return [...inside];
}
