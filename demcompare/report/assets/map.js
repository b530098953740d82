// The map that one pans, zooms and asks, and a still one of each layer for print.

function wholeView(map, width, height) {
  const scale = 0.96 * Math.min(width / map.size[0] / map.metres[0], height / map.size[1] / map.metres[1]);
  return { x: 0, y: 0, scale, width, height };
}

function factsAt(map, view, raster, features, x, y) {
  const line = (name, text) => element("p", {}, `${name}: `, element("strong", {}, text));
  const groups = features.toReversed().flatMap(layer =>
    featuresAt(layer, x, y, 10 / view.scale / map.metres[0], 10 / view.scale / map.metres[1]).slice(0, 3).map(feature =>
      element("div", {}, ...layer.facts.filter(([, texts]) => texts[feature]).map(([name, texts]) => line(name, texts[feature])))));
  const values = map.rasters.filter(layer => !layer.fitted || layer === raster).map(layer => [layer, valueAt(layer, x, y)]).filter(([, value]) => !isNaN(value));
  const lines = values.map(([{ name, kinds, scale }, value]) => {
    const digits = Math.abs(value) >= 100 || !scale ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
    return line(name, kinds ? kinds[value].name : `${value.toLocaleString("en", digits)} ${scale?.unit ?? ""}`);
  });
  const place = [x + map.origin[0], y + map.origin[1]].map(each => each.toFixed(map.inDegrees ? 5 : 1)).join(", ");
  return [...groups, element("div", {}, ...lines, element("p", {}, `At ${place}${groups.length + lines.length ? "" : ": no data"}`))];
}

function drawEachLayer(map) {
  const shape = (map.size[1] * map.metres[1]) / (map.size[0] * map.metres[0]);
  const view = wholeView(map, 440, 440 * Math.min(Math.max(shape, 0.35), 1));
  for (const layer of [...map.rasters, ...map.features].filter(each => each.scale || each.kinds)) {
    const canvas = element("canvas", { role: "img", ariaLabel: layer.name });
    drawMap(canvas, map, view, layer.values && layer, layer.values ? [] : [layer], 2);
    const caption = element("figcaption", {}, keyOf(layer, true), layer.caption);
    document.getElementById("each-layer").append(element("figure", {}, element("h3", {}, layer.name), canvas, caption));
  }
}

function showMap(map, holder) {
  const canvas = holder.querySelector("canvas"), facts = holder.querySelector(".facts"), key = holder.querySelector(".key");
  const rasters = map.rasters.filter(each => each.scale || each.kinds), pointers = new Map();
  const shown = () => map.features.filter(each => each.shown);
  let raster = map.startsBare ? undefined : rasters[0], whole, view, asked, frame, dragged = 0;

  function draw() {
    frame = 0;
    const pen = drawMap(canvas, map, view, raster, shown(), devicePixelRatio), to = pixelsOf(map, view);
    const ring = (x, y) => new Path2D(`M${x - 9} ${y}a9 9 0 1 0 18 0a9 9 0 1 0-18 0`);
    const marks = [asked && ring(to.x(asked[0]), to.y(asked[1]))];
    if (canvas.matches(":focus-visible")) marks.push(new Path2D(`M${view.width / 2 - 7} ${view.height / 2}h14m-7-7v14`));
    for (const mark of marks.filter(Boolean)) paintMarkers(pen, mark, { crosses: true }, { colour: "#000", stressed: true });
    // A finger scrolls the page until the map has been zoomed.
    canvas.style.touchAction = view.scale > 1.01 * whole.scale ? "none" : "pan-y";
    canvas.dataset.view = [view.x + map.origin[0], view.y + map.origin[1], view.scale / whole.scale].join(" ");
  }
  const redraw = () => (frame ||= requestAnimationFrame(draw));

  function showKey() {
    const layers = [raster, ...shown()].filter(Boolean);
    const hint = "Drag to pan. Click for the figures there; the wheel then zooms.";
    key.replaceChildren(...layers.map(each => keyOf(each, !raster)), element("p", {}, `${layers[0]?.caption ?? ""} ${hint}`));
    redraw();
  }

  const placeOf = (px, py) => {
    const to = pixelsOf(map, view);
    return [(px - to.left) / to.across, (py - to.top) / to.down];
  };
  function pan(right, down) {
    const [x, y] = placeOf(view.width / 2 - right, view.height / 2 - down), within = (at, size) => Math.min(Math.max(at, -size), size);
    view.x = within(x, map.size[0]), view.y = within(y, map.size[1]);
    redraw();
  }
  function zoom(factor, px = view.width / 2, py = view.height / 2) {
    const [x, y] = placeOf(px, py);
    view.scale = Math.min(Math.max(view.scale * factor, whole.scale / 2), Math.max(100, 4 * whole.scale));
    const to = pixelsOf(map, view);
    pan(px - to.x(x), py - to.y(y));
  }
  function ask(place, layers = shown()) {
    const close = element("button", { type: "button", ariaLabel: "Close", onclick: () => ask() }, "\u00d7");
    facts.replaceChildren(...((asked = place) ? [close, ...factsAt(map, view, raster, layers, ...place)] : []));
    redraw();
  }
  const showAll = () => { view = { ...whole }; ask(); };

  function goTo([west, south, east, north]) {
    const x = (west + east) / 2 - map.origin[0], y = (south + north) / 2 - map.origin[1];
    const fitting = Math.min(view.width / (east - west) / map.metres[0], view.height / (north - south) / map.metres[1]) / 3;
    const forPoint = Math.max(4 * whole.scale, Math.min(view.width / 5000, 200 * whole.scale));
    view = { ...view, x, y, scale: Math.max(whole.scale, Math.min(east > west ? fitting : forPoint, 100)) };
    // Away from the centre, so that the figures do not cover it.
    view.width < 500 ? pan(0, -view.height / 4) : pan(-view.width / 6, 0);
    for (const layer of map.features) {
      if (!layer.shown && !layer.starts && featuresAt(layer, x, y, 1 / view.scale / map.metres[0], 1 / view.scale / map.metres[1]).length) layer.box.click();
    }
    ask([x, y], map.features);
    holder.scrollIntoView({ block: "nearest" });
    canvas.focus({ preventScroll: true });
  }

  if (rasters.length) {
    const names = [...rasters.map(each => each.name), map.relief ? "Relief only" : "Nothing"];
    const choice = element("select", {}, ...names.map(name => element("option", {}, name)));
    choice.selectedIndex = raster ? 0 : rasters.length;
    choice.onchange = () => { raster = rasters[choice.selectedIndex]; showKey(); };
    holder.firstElementChild.append(element("label", {}, "Show ", choice));
  }
  for (const layer of map.features) {
    layer.box = element("input", { type: "checkbox", checked: layer.shown, onchange: () => { layer.shown = layer.box.checked; showKey(); } });
    holder.firstElementChild.append(element("label", {}, layer.box, ` ${layer.name}`));
  }
  const buttons = holder.querySelectorAll(".zoom button");
  [() => zoom(2), () => zoom(0.5), showAll].forEach((action, index) => (buttons[index].onclick = action));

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
    if (other) zoom(Math.hypot(x - other[0], y - other[1]) / (Math.hypot(lastX - other[0], lastY - other[1]) || 1), ...other);
    else pan(x - lastX, y - lastY);
  };
  canvas.onpointerup = event => pointers.delete(event.pointerId) && dragged < 5 && ask(placeOf(event.offsetX, event.offsetY));
  canvas.onpointercancel = event => pointers.delete(event.pointerId);
  canvas.ondblclick = event => zoom(2, event.offsetX, event.offsetY);
  canvas.onfocus = canvas.onblur = redraw;
  canvas.addEventListener("wheel", event => {
    if (document.activeElement !== canvas && !event.ctrlKey) return;
    event.preventDefault();
    zoom(2 ** -Math.min(Math.max(event.deltaY * (event.deltaMode ? 30 : 1) / 200, -1), 1), event.offsetX, event.offsetY);
  }, { passive: false });
  canvas.onkeydown = event => {
    const step = event.shiftKey ? 6 : 50, action = {
      ArrowLeft: () => pan(step, 0), ArrowRight: () => pan(-step, 0), ArrowUp: () => pan(0, step), ArrowDown: () => pan(0, -step),
      "+": () => zoom(2), "=": () => zoom(2), "-": () => zoom(0.5), Home: showAll,
      Enter: () => ask([view.x, view.y]), Escape: () => ask(),
    }[event.key];
    if (action && !event.ctrlKey && !event.metaKey && !event.altKey) event.preventDefault(), action();
  };
  document.addEventListener("click", ({ target }) => {
    const link = target.closest(".place") ?? (getSelection().isCollapsed ? target.closest("tr")?.querySelector(".place") : null);
    if (link) goTo(link.dataset.place.split(" ").map(Number));
  });

  function resize() {
    if (!canvas.clientWidth) return;
    const zoomed = view ? view.scale / whole.scale : 1;
    whole = wholeView(map, canvas.clientWidth, canvas.clientHeight);
    view = { ...whole, x: view?.x ?? 0, y: view?.y ?? 0, scale: whole.scale * zoomed };
    draw();
  }
  resize();
  new ResizeObserver(resize).observe(canvas);
  showKey();
}

if (document.getElementById("map")) {
  readMap(document.getElementById("map-data").textContent).then(map => {
    showMap(map, document.getElementById("map"));
    setTimeout(() => { drawEachLayer(map); document.body.dataset.drawn = "yes"; }, 50);
  });
} else document.body.dataset.drawn = "yes";
