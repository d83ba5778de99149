// Shows one run and one slice at a time. All pictures share one zoom, which the sliders leave alone.
const all = (selector) => [...document.querySelectorAll(selector)];
const sliders = all("input.param"), slice = document.querySelector("input#slice");
const zoom = { scale: 1, x: 0, y: 0 };  // x and y are shares of a pane, so that panes of any size agree

function show() {
  const run = sliders.map((slider) => slider.value).join("-");
  for (const slider of [...sliders, slice].filter(Boolean)) {
    slider.nextElementSibling.textContent = slider.dataset.labels.split(" ")[slider.value];
  }
  for (const frame of all(".frame")) {
    const own = frame.dataset;
    frame.hidden = (own.run ?? run) !== run || (own.slice !== undefined && own.slice !== slice.value);
  }
  for (const curves of all("[data-row]")) curves.hidden = curves.dataset.row !== (sliders[1]?.value ?? "0");
  for (const mark of all("[data-point]")) mark.classList.toggle("chosen", mark.dataset.point === sliders[0].value);
  for (const row of all("tr[data-run]")) row.classList.toggle("chosen", row.dataset.run === run);
}

function place() {
  zoom.x = Math.min(0, Math.max(1 - zoom.scale, zoom.x));
  zoom.y = Math.min(0, Math.max(1 - zoom.scale, zoom.y));
  for (const stage of all(".stage")) {
    stage.style.transform = `translate(${100 * zoom.x}%, ${100 * zoom.y}%) scale(${zoom.scale})`;
    stage.classList.toggle("zoomed", zoom.scale > 1.5);
  }
}

function magnify(factor, x = 0.5, y = 0.5) {
  const scale = Math.min(64, Math.max(1, zoom.scale * factor));
  zoom.x = x - (x - zoom.x) * scale / zoom.scale;
  zoom.y = y - (y - zoom.y) * scale / zoom.scale;
  zoom.scale = scale;
  place();
}

for (const pane of all(".pane")) {
  pane.addEventListener("wheel", (event) => {
    event.preventDefault();
    const box = pane.getBoundingClientRect();
    magnify(event.deltaY < 0 ? 1.25 : 0.8, (event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height);
  });
  pane.addEventListener("pointerdown", (event) => { event.preventDefault(); pane.setPointerCapture(event.pointerId); });
  pane.addEventListener("pointermove", (event) => {
    if (!pane.hasPointerCapture(event.pointerId)) return;
    zoom.x += event.movementX / pane.clientWidth;
    zoom.y += event.movementY / pane.clientHeight;
    place();
  });
}
for (const button of all("button[data-zoom]")) button.addEventListener("click", () => magnify(+button.dataset.zoom));
for (const row of all("tr[data-run]")) {
  row.addEventListener("click", () => { row.dataset.run.split("-").forEach((k, n) => sliders[n].value = k); show(); });
}
for (const mark of all("[data-point]")) {
  mark.addEventListener("click", () => { sliders[0].value = mark.dataset.point; show(); });
}
document.addEventListener("input", show);
show();
