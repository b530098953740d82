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

  for (const layer of [map.relief, ...map.rasters, ...map.features].filter(Boolean)) {
    for (const key of ["values", "drawn", "points", "arrows", "starts", "owners", "kindOf"]) layer[key] &&= unpacked(layer[key]);
    if (layer.starts) layer.boxes = boxesOfRings(layer);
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

function valueAt({ transform: [a, b, c, d, e, f], shape: [height, width], values, offset }, x, y) {
  const size = a * d - b * c;
  const column = Math.floor((d * (x - e) - c * (y - f)) / size), row = Math.floor((a * (y - f) - b * (x - e)) / size);
  return column >= 0 && column < width && row >= 0 && row < height ? values[row * width + column] + offset : NaN;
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
    for (let i = 2 * starts[ring]; i < 2 * starts[ring + 1] - 2; i += 2) {
      const [x1, y1, x2, y2] = points.subarray(i, i + 4);
      const crosses = y1 > y !== y2 > y && x < x1 + ((y - y1) / (y2 - y1)) * (x2 - x1);
      if (crosses && !inside.delete(owners[ring])) inside.add(owners[ring]);
    }
  }
  return [...inside];
}
