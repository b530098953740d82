// The review of a delivery. A decision is shown only as the server has read it back from the file.

const DECIDED = { dismiss: "Dismissed", confirm: "Confirmed" }, OWN_COLOUR = "#7b2cbf";

const subjectOf = ({ id, x, y }) => id || `${x} ${y}`;

class Review {
  findings = [];
  own = [];
  decisions = new Map();
  undoing = [];
  outline = [];
  // Decisions go out one after another, so that quick keys keep their order.
  sending = Promise.resolve();

  constructor(viewer) {
    this.viewer = viewer;
    const button = (key, name, action) => {
      viewer.keys[key] = action;
      return element("button", { type: "button", name: key, onclick: action, ariaKeyShortcuts: key }, `${name} `, element("kbd", {}, key));
    };
    const field = (name, maxLength) => element("input", { type: "text", name, maxLength, autocomplete: "off" });
    Object.assign(this, { by: field("by", 200), reason: field("reason", 4000) });
    this.title = element("h2");
    this.card = element("div", { className: "finding", ariaLive: "polite" });
    this.status = element("p", { className: "saved", role: "status" });
    this.summary = element("p", { className: "note" });
    this.choice = element("select", { ariaLabel: "Findings to step through", onchange: () => (this.show(undefined), this.move(1)) });
    this.panel = element("section", { id: "review", ariaLabel: "Review" },
      element("div", { className: "heading" }, this.title, this.choice),
      element("div", { className: "actions" },
        button("p", "Previous", () => this.move(-1)), button("n", "Next", () => this.move(1)), button("u", "Undo", () => this.undo()),
        button("d", "Dismiss", () => this.decide("dismiss")), button("c", "Confirm", () => this.decide("confirm")), button("a", "Add", () => this.add())),
      this.status, this.card, element("label", {}, element("span", {}, "Reason ", element("kbd", {}, "r")), this.reason), element("label", {}, element("span", {}, "Your name"), this.by),
      this.summary);
    viewer.keys.r = () => this.reason.select();
    this.reason.onchange = () => this.giveReason();
    for (const input of [this.reason, this.by]) input.onkeydown = ({ key }) => { if (key === "Enter" || key === "Escape") viewer.canvas.focus({ preventScroll: true }); };
  }

  async start() {
    try {
      const { decisions, user, kinds, ...about } = await fetchJson("review");
      Object.assign(this, about).by.value = user;
      const choices = [["", "All findings"], ["open", "Undecided"], ["fail", "Faults"], ["note", "Notes"], ["own", "Your own"], ...Object.entries(kinds)];
      this.choice.append(...choices.map(([value, name]) => element("option", { value }, name[0].toUpperCase() + name.slice(1))));
      this.take(decisions);
    } catch (error) {
      this.tell(`The review cannot be opened. ${error.message}`, true);
    }
  }

  take(decisions) {
    const known = new Map(this.own.map(finding => [subjectOf(finding), finding]));
    this.decisions = new Map(decisions.map(decision => [subjectOf(decision), decision]));
    this.own = decisions.filter(decision => !decision.id).map(({ x, y, tile }) =>
      known.get(subjectOf({ x, y })) ?? { id: "", x, y, code: "own", subject: tile ?? "Outside the tiles", words: "your own finding", message: "", cells: 64 });
    if (this.current?.code === "own") this.current = this.own.find(finding => subjectOf(finding) === subjectOf(this.current)) ?? this.current;
    this.describe();
  }

  decisionOn(finding) { return finding && this.decisions.get(subjectOf(finding)); }

  // The finding in view stays among them, though it has just been decided.
  get listed() {
    const wanted = this.choice.value, isWanted = finding => (wanted === "open" ? !this.decisionOn(finding) || finding === this.current : [finding.severity, finding.code, ""].includes(wanted));
    return [...this.findings, ...this.own].filter(isWanted);
  }

  describe() {
    const { current, listed } = this, decision = this.decisionOn(current), all = [...this.findings, ...this.own];
    const counts = Object.keys(DECIDED).map(word => `${all.filter(finding => this.decisionOn(finding)?.decision === word).length} ${DECIDED[word].toLowerCase()}`);
    this.title.textContent = listed.includes(current) ? `${listed.indexOf(current) + 1} of ${listed.length.toLocaleString("en")}` : "Review";
    this.summary.replaceChildren(`${counts.join(", ")}, ${all.filter(finding => !this.decisionOn(finding)).length} undecided. `,
      this.more ? `${this.more.toLocaleString("en")} more follow these. ` : "", "For a new verdict, run accept again with ", element("code", {}, `--review ${this.file}`));
    this.card.className = `finding box ${decision?.decision === "dismiss" ? "passed" : decision || current?.severity === "fail" ? "failed" : current ? "warning" : "neutral"}`;
    if (!current) this.card.replaceChildren(listed.length ? "Press n for the next finding. " : "No findings here. ", "To add your own, click its place and press a.");
    else {
      const kind = current.code === "own" ? "" : current.severity === "fail" ? "A fault. " : current.score === null ? "A note. " : `A note, scoring ${current.score.toFixed(2)}. `;
      const state = decision?.decision ? `${DECIDED[decision.decision]}${decision.by && ` by ${decision.by}`}${decision.reason && `: ${decision.reason}`}` : "Not decided";
      this.card.replaceChildren(element("h3", {}, `${current.subject}: ${current.words}`), element("p", {}, element("em", {}, kind + state)), element("p", {}, current.message));
    }
    this.viewer.redraw();
  }

  tell(text, isFault = false) {
    this.status.textContent = text;
    this.status.classList.toggle("fault", isFault);
  }

  async move(step) {
    if (this.isLoading) return;
    const { listed } = this, index = listed.indexOf(this.current), next = index < 0 ? listed.at(Math.min(step, 0)) : listed[index + step];
    // The reviewer's own come after all others.
    const isAtTheEnd = !next || (next.code === "own" && this.current?.code !== "own");
    if (step > 0 && isAtTheEnd && this.more && this.choice.value !== "own") return (await this.loadMore()) && this.move(step);
    next ? this.show(next) : this.tell(!listed.length ? "" : step > 0 ? "That was the last one." : "That is the first one.");
  }

  async loadMore() {
    this.isLoading = true;
    this.tell("Reading more findings\u2026");
    const page = await fetchJson("findings", { start: this.next }).catch(error => this.tell(error.message, true));
    this.isLoading = false;
    if (page) Object.assign(this, page, { findings: this.findings.concat(page.findings) }).describe();
    return Boolean(page);
  }

  select(finding) {
    Object.assign(this, { current: finding, outline: [] }).reason.value = this.decisionOn(finding)?.reason ?? "";
    if (!this.status.classList.contains("fault")) this.tell("");
    this.describe();
  }

  // Takes up the finding at a place that was clicked or linked to, if there is one.
  selectAt({ x, y }, reach) {
    const { metres } = this.viewer.map, distanceTo = place => Math.hypot((place.x - x) * metres[0], (place.y - y) * metres[1]);
    const away = finding => (finding.x === null ? Infinity : distanceTo(this.viewer.onMap(finding)));
    const [nearest] = [...this.findings, ...this.own].filter(finding => away(finding) <= reach).sort((a, b) => away(a) - away(b));
    if (nearest && !(this.current && away(this.current) <= away(nearest))) this.select(nearest);
  }

  async show(finding) {
    this.select(finding);
    if (!finding || finding.x === null) return this.viewer.ask();
    const { lines } = finding.id ? await fetchJson("outline", { id: finding.id }).catch(error => (this.tell(error.message, true), { lines: [] })) : { lines: [] };
    if (this.current !== finding) return;
    this.outline = lines.map(line => line.map(([x, y]) => this.viewer.onMap({ x, y })));
    // A step shows only close up, and looks the same all along its line.
    const rings = this.outline.filter(line => subjectOf(line[0]) === subjectOf(line.at(-1)) && finding.code !== "seam");
    this.viewer.showFinding(this.viewer.onMap(finding), rings.flat(), finding);
  }

  send(work) {
    this.tell("Saving\u2026");
    return (this.sending = this.sending.then(work).catch(error => this.tell(`Not saved. ${error.message}`, true)));
  }

  async save({ id, x, y }, { decision = "", by = "", reason = "" } = {}) {
    const body = JSON.stringify({ ...(id ? { id } : { x, y }), decision, by, reason });
    this.take((await fetchJson("review", {}, { method: "POST", headers: { "Content-Type": "application/json" }, body })).decisions);
  }

  decide(word, finding = this.current, reason = this.reason.value) {
    if (!finding) return this.tell("Go to a finding first.");
    if (!finding.id && finding.code !== "own") return this.tell("This result's findings have no ids. Run accept again.", true);
    const decision = { decision: word, by: this.by.value, reason };
    return this.send(async () => {
      const before = this.decisionOn(finding);
      await this.save(finding, decision);
      this.undoing.push([finding, before]);
      this.tell(`Saved: a finding is ${DECIDED[word].toLowerCase()}.`);
    });
  }

  // It waits for what is on its way, which may be the very decision that the reason belongs to.
  giveReason() {
    const { current, reason: { value } } = this;
    this.sending.then(() => this.decisionOn(current) && this.decide(this.decisionOn(current).decision || "confirm", current, value));
  }

  add() {
    const { viewer } = this, { origin, cells, inDegrees } = viewer.map, { x, y } = viewer.aim;
    const centre = placeAt(cells, ...cellAt(cells, x, y).map(index => index + 0.5)).map((at, axis) => Number((at + origin[axis]).toFixed(inDegrees ? 9 : 3)));
    const place = { id: "", x: centre[0], y: centre[1], code: "own", subject: "Your finding", words: "your own finding", message: "" };
    if (!this.decisionOn(place)) this.decide("confirm", place, "");
    this.current = this.own.find(finding => subjectOf(finding) === subjectOf(place)) ?? place;
    this.outline = [];
    this.reason.value = this.decisionOn(place)?.reason ?? "";
    // At once, so that the first letters of the reason are not taken for keys.
    this.reason.focus({ preventScroll: true });
  }

  undo() {
    this.send(async () => {
      if (!this.undoing.length) return this.tell("There is nothing to undo.");
      const [finding, before] = this.undoing.at(-1);
      await this.save(finding, before);
      this.undoing.pop();
      const undone = [...this.findings, ...this.own].find(other => subjectOf(other) === subjectOf(finding));
      undone === this.current ? this.select(undone) : await this.show(undone);
      this.tell("Saved: the last decision is undone.");
    });
  }

  draw(pen, to) {
    const lines = this.outline.map(line => `M${line.map(({ x, y }) => [to.x(x), to.y(y)]).join("L")}`);
    const diamonds = this.own.map(finding => this.viewer.onMap(finding)).map(({ x, y }) => `M${to.x(x)} ${to.y(y) - 9}l9 9l-9 9l-9-9z`);
    paintMarkers(pen, new Path2D(diamonds.join("")), { crosses: true }, { colour: OWN_COLOUR, stressed: true });
    // Dashed, since a step lies right under its line.
    pen.setLineDash([6, 10]);
    paintMarkers(pen, new Path2D(lines.join("")), { crosses: true }, { colour: OWN_COLOUR, stressed: true });
    pen.setLineDash([]);
  }
}
