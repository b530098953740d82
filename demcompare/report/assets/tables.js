"use strict";
// Tables that sort, filter and fit their screen. Text reaches the page only as text nodes.

const FILTERED_FROM = 6;
// A number with the word or sign that it belongs to; a finding's id; and a flag.
const UNBROKEN = /(?<![\w.,/-])(?:[a-z2-7]{5}-[a-z2-7]{5}-[a-z2-7]{7}|--[a-z][a-z-]{1,24}|(?:(?:[xy\u00b1]|d[xyz]) |EPSG:)?[-+]?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?(?: \u00b1 [\d,.]*\d)?(?: (?:[ck]?m[\u00b2\u00b3]?|ft)|%|\u00b0)?)(?![\w/])/g;

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function numberIn(text) {
  const found = /^[-+]?[\d,]*\.?\d+(e[-+]?\d+)?(?![\w.])/.exec(text);
  return found ? Number(found[0].replaceAll(",", "")) : NaN;
}

function keepNumbersWhole(root) {
  const walker = document.createTreeWalker(root, NodeFilter.SHOW_TEXT), texts = [];
  while (walker.nextNode()) {
    const text = walker.currentNode, parent = text.parentElement;
    // A cell with one word never breaks, and a long table has many.
    const mayBreak = parent.tagName !== "TD" || /\S[ -]/.test(text.data);
    if (mayBreak && !parent.closest("svg, pre, #map")) texts.push(text);
  }
  for (const text of texts) {
    for (const match of [...text.data.matchAll(UNBROKEN)].reverse()) {
      const number = text.splitText(match.index);
      number.splitText(match[0].length);
      number.replaceWith(element("span", { className: "number" }, match[0]));
    }
  }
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
    const sought = filter.value.trim().toLowerCase(), words = sought.split(/\s+/).filter(Boolean);
    const isNamed = row => row.cells[0].textContent.toLowerCase() === sought;
    const hasWords = row => {
      const text = [...row.cells].map(cell => cell.textContent).join(" ").toLowerCase();
      return words.every(word => text.includes(word));
    };
    // A point named "12" must not be lost among all the coordinates with those digits.
    const matches = !sought ? () => true : rows.some(isNamed) ? isNamed : hasWords;
    let matching = 0;
    for (const row of body.rows) {
      const isShown = !row.classList.toggle("unmatched", !matches(row));
      row.classList.toggle("later", isShown && ++matching > firstRows && !showsAll && rows.length > firstRows + 4);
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
  let onScreen = rows;
  addEventListener("beforeprint", () => {
    onScreen = [...body.rows];
    if (table.querySelector("[aria-sort]")) body.append(...rows);
  });
  addEventListener("afterprint", () => table.querySelector("[aria-sort]") && body.append(...onScreen));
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

keepNumbersWhole(document.querySelector("main"));
document.querySelectorAll(".table").forEach(enliven);

let openedForPrint = [];
addEventListener("beforeprint", () => {
  openedForPrint = [...document.querySelectorAll("details:not([open])")];
  openedForPrint.forEach(section => (section.open = true));
});
addEventListener("afterprint", () => openedForPrint.forEach(section => (section.open = false)));
