// The heights along a line, as a chart that one reads with the pointer or the arrow keys.

const LINE_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"], PROFILE_MARGIN = 52;

function svg(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function ticksBetween(low, high, most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most)), step = [1, 2, 5, 10].map(digit => digit * power).find(step => (high - low) / step <= most);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => Number(((first + i) * step).toPrecision(10)));
}

class Profile {
  // The ends of the line so far, on the map. Undefined while the tool is off.
  ends;

  constructor(viewer) {
    this.viewer = viewer;
    this.panel = element("section", { className: "profile", ariaLabel: "Profile", hidden: true });
    this.reading = element("p", { className: "reading", role: "status" });
    new ResizeObserver(() => this.data && this.panel.clientWidth !== this.width && this.show()).observe(this.panel);
  }

  get isDrawing() { return this.ends?.length < 2; }

  toggle() {
    this.ends = this.ends ? undefined : [];
    this.data = undefined;
    this.panel.hidden = !this.ends;
    this.tell("Click where the profile starts, or press Enter for the cross.");
    this.viewer.ask();
  }

  tell(text) { this.panel.replaceChildren(element("p", { role: "status" }, text)); }

  async add({ x, y }) {
    const ends = (this.ends = [...this.ends, { x, y }]), [east, north] = this.viewer.map.origin;
    this.viewer.redraw();
    if (ends.length < 2) return this.tell("Now where it ends.");
    this.tell("Reading the cells\u2026");
    try {
      const data = await fetchJson("profile", { x1: ends[0].x + east, y1: ends[0].y + north, x2: x + east, y2: y + north });
      if (this.ends === ends) Object.assign(this, { data, index: data.x.length >> 1 }).show();
    } catch (error) {
      if (this.ends === ends) this.tell(error.message);
    }
  }

  // One plot of some lines, between two heights of the chart.
  plot(lines, top, bottom, name) {
    const known = lines.flatMap(line => line.values).filter(value => value !== null), { distance } = this.data;
    const [least, most] = [Math.min, Math.max].map(pick => known.reduce((a, b) => pick(a, b), known[0] ?? 0));
    const pad = Math.max((most - least) / 20, 0.02), y = value => bottom - ((bottom - top) * (value - least + pad)) / (most - least + 2 * pad);
    // A point between two voids is drawn as a dot.
    const path = values => values.map((value, i) => (value === null ? "" : `${(values[i - 1] ?? null) === null ? "M" : "L"}${this.x(distance[i]).toFixed(1)} ${y(value).toFixed(1)}h0`)).join("");
    return [
      ...ticksBetween(least - pad, most + pad, (bottom - top) / 18).flatMap(tick => [
        svg("path", { class: "grid", d: `M${PROFILE_MARGIN} ${y(tick)}H${this.width - 8}` }),
        svg("text", { x: PROFILE_MARGIN - 4, y: y(tick) + 4, "text-anchor": "end" }, tick)]),
      svg("path", { stroke: UNREAD, "stroke-width": 2, d: lines.flatMap(line => line.unread).map(i => `M${this.x(distance[i])} ${top}V${bottom}`).join("") }),
      ...lines.map(line => svg("path", { class: "line", stroke: line.colour, d: path(line.values), "data-name": line.name })),
      svg("text", { x: PROFILE_MARGIN + 4, y: top - 3, class: "name" }, name),
    ];
  }

  x(distance) { return PROFILE_MARGIN + ((this.width - PROFILE_MARGIN - 8) * distance) / (this.data.distance.at(-1) || 1); }

  show() {
    const { data } = this, length = data.distance.at(-1) || 1, width = (this.width = this.panel.clientWidth);
    const models = data.lines.filter(line => line.isModel), differences = data.lines.filter(line => line.name.startsWith("dh") || line.name === "rate");
    const colourOf = (i, count) => (count <= LINE_COLOURS.length ? LINE_COLOURS[i] : `hsl(${240 - (240 * i) / (count - 1)} 70% 42%)`);
    models.forEach((line, i) => (line.colour = colourOf(i, models.length)));
    differences.forEach((line, i) => (line.colour = differences.length > 1 ? colourOf(i, differences.length) : "#1c2430"));
    this.lines = [...models, ...differences];
    this.cursor = svg("path", { class: "axis" });
    const chart = svg("svg", { class: "chart", viewBox: `0 0 ${width} 196`, tabindex: 0, role: "img", "aria-label": "Profile. The arrow keys move along it." },
      ...this.plot(models, 16, differences.length ? 106 : 178, "Height (m)"), ...(differences.length ? this.plot(differences, 126, 178, `${differences.length > 1 ? "dh" : differences[0].title} (${differences[0].unit})`) : []),
      ...ticksBetween(0, length, width / 90).map(tick => svg("text", { x: this.x(tick), y: 193, "text-anchor": tick > 0.95 * length ? "end" : "middle" }, `${tick.toLocaleString("en")} m`)),
      this.cursor);
    chart.onpointermove = chart.onpointerdown = ({ clientX }) =>
      this.read(Math.round(((clientX - chart.getBoundingClientRect().left - PROFILE_MARGIN) / (width - PROFILE_MARGIN - 8)) * (data.x.length - 1)));
    chart.onkeydown = event => {
      const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (step) event.preventDefault(), this.read(this.index + step * (event.shiftKey ? 10 : 1));
    };
    const thinned = data.everyCell ? "" : `The line is long, so one cell is read every ${lengthText(data.distance[1])}. `;
    const saving = element("a", { download: "profile.csv", href: `data:text/csv,${encodeURIComponent(this.table())}` }, "Save as CSV");
    this.panel.replaceChildren(chart, this.reading, element("p", { className: "note" }, thinned, data.unread.map(reason => `Not read: ${reason} `).join(""), saving));
    this.read(this.index);
  }

  table() {
    const { distance, x, y, lines } = this.data;
    const rows = distance.map((metres, i) => [metres.toFixed(2), x[i], y[i], ...lines.map(line => line.values[i] ?? "")]);
    return [["distance", "x", "y", ...lines.map(line => `"${line.name.replaceAll('"', '""')}"`)], ...rows].join("\r\n");
  }

  read(index) {
    const { distance } = this.data, i = (this.index = Math.min(Math.max(index, 0), distance.length - 1));
    const text = line => cellText(line.values[i], line.unit, line.unread.includes(i));
    this.cursor.setAttribute("d", `M${this.x(distance[i])} 16V178`);
    this.reading.replaceChildren(`At ${distance[i].toFixed(1)} m`, ...this.lines.map(line => swatch(line.colour, `${line.title}: ${text(line)}`)));
    this.viewer.redraw();
  }

  marks(to) {
    const { data, index, ends = [] } = this, [east, north] = this.viewer.map.origin;
    const dots = [...ends, ...(data ? [{ x: data.x[index] - east, y: data.y[index] - north }] : [])];
    const line = ends.length > 1 ? `M${ends.map(({ x, y }) => [to.x(x), to.y(y)]).join("L")}` : "";
    return new Path2D(line + dots.map(({ x, y }) => `M${to.x(x) - 4} ${to.y(y)}a4 4 0 1 0 8 0a4 4 0 1 0-8 0`).join(""));
  }
}
