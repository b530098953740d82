"use strict";
// Tables that sort, filter and fit their screen. Text reaches the page only as text nodes.

const FILTERED_FROM = 6;

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function numberIn(text) {
  const found = /^[-+]?[\d,]*\.?\d+(e[-+]?\d+)?(?![\w.])/.exec(text);
  return found ? Number(found[0].replaceAll(",", "")) : NaN;
}

function enliven(holder) {
  const table = holder.querySelector("table"), body = table.tBodies[0], scroll = table.parentElement;
  const titles = [...(table.tHead?.rows[0].cells ?? [])], rows = [...body.rows];
  const filter = element("input", { type: "search", placeholder: "Filter rows", ariaLabel: "Filter rows" });
  const more = element("button", { type: "button", className: "more" });
  const count = element("span", { className: "note", role: "status" });
  const firstRows = innerWidth < 700 && holder.closest("details[open]") ? 4 : 12;
  let showsAll = false;

  function refresh() {
    const words = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
    let matching = 0;
    for (const row of body.rows) {
      const text = words.length ? [...row.cells].map(cell => cell.textContent).join(" ").toLowerCase() : "";
      row.hidden = !words.every(word => text.includes(word));
      row.classList.toggle("later", !row.hidden && ++matching > firstRows && !showsAll && rows.length > firstRows + 4);
    }
    more.hidden = matching <= firstRows || rows.length <= firstRows + 4;
    more.textContent = showsAll ? "Show fewer" : `Show all ${matching.toLocaleString("en")} rows`;
    count.textContent = words.length ? `${matching} of ${rows.length} rows` : "";
  }

  function sortBy(title, column) {
    const sign = title.ariaSort === "ascending" ? -1 : 1, collator = new Intl.Collator("en", { numeric: true });
    titles.forEach(each => each.removeAttribute("aria-sort"));
    title.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const keyed = rows.map(row => {
      const text = row.cells[column]?.textContent.trim() ?? "";
      return { row, text, number: numberIn(text), blank: text === "" || text === "\u2013" };
    });
    // Blanks come last either way, and words after numbers.
    keyed.sort((a, b) => a.blank - b.blank || isNaN(a.number) - isNaN(b.number) ||
      sign * (a.number - b.number || collator.compare(a.text, b.text)));
    body.append(...keyed.map(each => each.row));
    refresh();
  }

  titles.forEach((title, column) => {
    const name = title.textContent;
    for (const row of rows) if (column && row.cells[column]) row.cells[column].dataset.title = name;
    if (rows.length > 1 && name) {
      title.replaceChildren(element("button", { type: "button", onclick: () => sortBy(title, column) }, name));
    }
  });
  if (titles.length && rows.length >= FILTERED_FROM) scroll.before(filter, count);
  if (titles.length) scroll.after(more), refresh();
  filter.oninput = refresh;
  more.onclick = () => { showsAll = !showsAll; refresh(); };

  const fit = () => {
    holder.classList.remove("cards");
    holder.classList.toggle("cards", scroll.scrollWidth > scroll.clientWidth + 1);
  };
  for (let section = holder; (section = section.parentElement.closest("details")); ) section.addEventListener("toggle", fit);
  addEventListener("resize", fit);
  if (!holder.closest("details:not([open])")) fit();
}

document.querySelectorAll(".table").forEach(enliven);

let openedForPrint = [];
addEventListener("beforeprint", () => {
  openedForPrint = [...document.querySelectorAll("details:not([open])")];
  openedForPrint.forEach(section => (section.open = true));
});
addEventListener("afterprint", () => openedForPrint.forEach(section => (section.open = false)));
