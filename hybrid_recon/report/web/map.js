// The map and its controls. A story goes by its key, and a scene by its number within the story.

const REACH_PX = 9;
const ZOOM_PER_WHEEL_PX = 0.004;
const BUSES_IN_CLOSE_VIEW = 40;
const LAST_SCENE = -1;
const AT_ONCE = { animate: false };

const map = L.map("map", {
  crs: L.CRS.Simple,
  preferCanvas: true,
  attributionControl: false,
  minZoom: -12,
  maxZoom: 6,
  zoomSnap: 0,
  // The wheel, and one finger, scroll the page as they do anywhere else on it.
  scrollWheelZoom: false,
  dragging: !L.Browser.mobile,
});
map.zoomControl.setPosition("topright");
const strokeLayer = L.layerGroup().addTo(map);
const dotLayer = L.layerGroup().addTo(map);
// What the map shows now.
const view = {
  key: null,
  story: null,
  number: 0,
  scene: null,
  values: null,
  mode: "feeder",
  found: null,
};

// List the scenes of the story in view that can be shown. A very large network lacks some steps.
function sceneNumbers() {
  const { scenes } = view.story;
  return [...scenes.keys()].filter((number) => scenes[number].state !== null);
}

// Make a story the one in view, and offer its scenes in the controls.
function chooseStory(key) {
  view.key = key;
  view.story = stories[key];
  const { scenes } = view.story;
  const options = [];
  const buttons = [];
  for (const number of sceneNumbers()) {
    const { title, button } = scenes[number];
    options.push(new Option(title, number));
    if (button) {
      buttons.push(create("button", { value: number, onclick: () => show(key, number) }, button));
    }
  }
  element("story").value = key;
  element("scene").replaceChildren(...options);
  element("views").replaceChildren(...buttons);
  element("views").hidden = scenes.length === 1;
  element("stepping").hidden = scenes.every(({ button }) => button);
}

// Show a scene of a story. A negative number counts from the end.
function show(key, sceneNumber) {
  if (key !== view.key) chooseStory(key);
  const { scenes } = view.story;
  view.number = sceneNumber < 0 ? scenes.length + sceneNumber : sceneNumber;
  view.scene = scenes[view.number];
  view.values = valuesOf(view.scene.state);
  view.mode = element("colour").value;
  remember("shown", [key, view.number, view.mode]);
  updateControls();
  for (const table of tables) table.followMap(key, view.number);
  drawStrokes(view, strokeLayer);
  drawDots(view, dotLayer, map);
  drawLegend();
}

// Make the controls and the status line agree with the scene in view.
function updateControls() {
  const { story, scene, number } = view;
  element("scene").value = number;
  element("previous").disabled = number === sceneNumbers()[0];
  element("next").disabled = number === sceneNumbers().at(-1);
  for (const button of element("views").children) {
    button.ariaPressed = Number(button.value) === number;
  }
  const status = [story.title, scene.title, states[scene.state].note];
  element("status").textContent = status.filter(Boolean).join(". ");
  hideTooltip();
}

// Show a scene of the story in view, and pan to the switch that has just moved if it is out of sight.
function showStep(number) {
  show(view.key, number);
  if (!view.scene.rings.length) return;
  const operated = pointAt(view.scene.rings[0]);
  const wellInSight = map.getBounds().pad(-0.05);
  if (!wellInSight.contains(operated)) map.panTo(operated, AT_ONCE);
}

// Show the next scene for 1, or the previous one for -1.
function stepBy(direction) {
  const numbers = sceneNumbers();
  showStep(numbers[numbers.indexOf(view.number) + direction]);
}

// List the legend's entries, each as [label, colour].
function legendEntries({ values, mode, story }) {
  const entries = [];
  const scale = grid.scales[mode]; // Feeders have none.
  scale?.labels.forEach((label, band) => {
    const isUnusedChange = mode === "change" && !values.change.includes(band);
    if (!isUnusedChange) entries.push([label, scale.colours[band]]);
  });
  if (mode !== "change" && values.feeder.includes(UNFED)) entries.push(["no supply", colours.dark]);
  if (values.bus_fault.includes(1) || values.branch_fault.includes(1)) {
    const translucent = `${colours.fault}60`;
    entries.push(["breaks a limit", translucent]);
  }
  return [...entries, ...story.legend, ["dashed: open", "white"]];
}

function drawLegend() {
  const items = legendEntries(view).map(([label, colour]) => {
    const swatch = create("i");
    swatch.style.background = colour;
    return create("span", {}, swatch, label);
  });
  element("legend").replaceChildren(...items);
}

function hideTooltip() {
  element("tooltip").hidden = true;
}

// Show lines of text beside a point, on the side towards the middle of the map.
function showTooltip(lines, point) {
  const tooltip = element("tooltip");
  tooltip.hidden = false;
  tooltip.textContent = lines.filter(Boolean).join("\n");
  const { x, y } = map.latLngToContainerPoint(point);
  const size = map.getSize();
  const left = x > size.x / 2 ? x - 18 - tooltip.offsetWidth : x + 18;
  const top = y > size.y / 2 ? y - 12 - tooltip.offsetHeight : y + 12;
  const leftWithinMap = Math.max(0, Math.min(left, size.x - tooltip.offsetWidth));
  tooltip.style.left = `${leftWithinMap}px`;
  tooltip.style.top = `${top}px`;
}

// Describe what lies under the pointer, if anything does.
function describeUnderPointer({ latlng }) {
  const pixelsPerUnit = 2 ** map.getZoom();
  const lines = describeAt(view.values, latlng, REACH_PX / pixelsPerUnit);
  if (lines) showTooltip(lines, latlng);
  else hideTooltip();
}

// Give the zoom at which a few dozen buses are in view. One level more shows a quarter of the area.
function closeZoom() {
  const levels = Math.log2(points.length / BUSES_IN_CLOSE_VIEW) / 2;
  return map.getBoundsZoom(whole) + Math.max(0.5, levels);
}

// Zoom to a place that the search found, ring it and describe it. Without one, clear the last.
function goTo(place) {
  view.found = place ? place.at() : null;
  if (place) map.setView(view.found, Math.max(map.getZoom(), closeZoom()), AT_ONCE);
  drawDots(view, dotLayer, map);
  if (place) showTooltip(place.describe(view.values), view.found);
  else hideTooltip();
}

const lastSearch = { query: "", repeats: 0 };

// Go to the best match of what was typed. The same query again goes on to the next match.
function search() {
  const query = element("search").value;
  lastSearch.repeats = query === lastSearch.query ? lastSearch.repeats + 1 : 0;
  lastSearch.query = query;
  const matches = matchesOf(query);
  if (!matches.length) {
    element("status").textContent = query ? "Nothing has that id or name." : "";
    goTo(null);
    return;
  }
  const index = lastSearch.repeats % matches.length;
  const [heading] = matches[index].describe(view.values);
  element("status").textContent = `Match ${index + 1} of ${matches.length}: ${heading}.`;
  goTo(matches[index]);
}

// Show a scene, go to the place that `find` names if it names one, and scroll there.
function followLink([key, number, find]) {
  const isNewStory = key !== view.key;
  view.found = null;
  if (isNewStory) map.fitBounds(whole, AT_ONCE);
  show(key, number);
  showStep(view.number);
  if (find) goTo(matchesOf(find)[0]);
  const steps = tables.find((table) => table.place === "with_its_story" && table.story === key);
  if (isNewStory && steps) steps.box.scrollIntoView({ block: "start" });
  else element("frame").scrollIntoView({ block: "nearest" });
}

// Zoom about the pointer if Ctrl or Cmd is held, by at most one level for each event.
function zoomByWheel(event) {
  if (!event.ctrlKey && !event.metaKey) return;
  event.preventDefault();
  const change = Math.max(-1, Math.min(1, -event.deltaY * ZOOM_PER_WHEEL_PX));
  map.setZoomAround(map.mouseEventToLatLng(event), map.getZoom() + change, AT_ONCE);
}

function drawForPrint() {
  element("printed-map").replaceChildren(pictureOf(view));
}

// Connect the controls, the map and the page's links to what they do.
function listen() {
  element("story").onchange = ({ target }) => followLink([target.value, LAST_SCENE, ""]);
  element("scene").onchange = ({ target }) => showStep(Number(target.value));
  element("previous").onclick = () => stepBy(-1);
  element("next").onclick = () => stepBy(1);
  element("colour").onchange = () => show(view.key, view.number);
  element("fit").onclick = () => map.fitBounds(whole, AT_ONCE);
  element("search").addEventListener("keydown", ({ key }) => {
    if (key === "Enter") search();
  });
  element("map").addEventListener("wheel", zoomByWheel, { passive: false });
  document.addEventListener("follow", ({ detail }) => followLink(detail));
  addEventListener("beforeprint", drawForPrint);
  matchMedia("print").addEventListener("change", drawForPrint);
  map.on("moveend", () => {
    drawDots(view, dotLayer, map);
    const { lat, lng } = map.getCenter();
    remember("place", [lat, lng, map.getZoom()]);
  });
  map.on("mousemove click", describeUnderPointer);
  map.on("movestart mouseout", hideTooltip);
}

// Give [key, scene's number, mode] to open with: as the page was left, or else the first story's end.
function openingView() {
  if (remembered.shown) {
    const [key, number] = remembered.shown;
    // The file may have been written anew since, with other stories.
    if (stories[key]?.scenes[number]) return remembered.shown;
  }
  const [firstKey] = grid.order;
  const { transfers } = states[stories[firstKey].scenes.at(LAST_SCENE).state];
  return [firstKey, LAST_SCENE, transfers.length ? "change" : "feeder"];
}

function start() {
  const options = grid.order.map((key) => new Option(stories[key].title, key));
  element("story").replaceChildren(...options);
  element("story").hidden = options.length === 1;
  const [key, number, mode] = openingView();
  element("colour").value = mode;
  if (remembered.place) {
    const [lat, lng, zoom] = remembered.place;
    map.setView([lat, lng], zoom);
  } else {
    map.fitBounds(whole);
  }
  show(key, number);
  listen();
}

start();
