// Getting documents, from this file or from the server, and showing the screen that the address names.
"use strict";

const POLL = 2000;  // milliseconds between looks at the server
const state = {sources: [], version: null, renders: 0, undrawn: [], zoom: new Map(), shown: new Map()};
const [main, search, lost] = ["main", "search", "lost"].map(id => document.getElementById(id));
const isFile = document.getElementById("documents") !== null;

function unpacked(id) {
  const text = atob(document.getElementById(id).textContent);
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip")));
}

const embedded = isFile && unpacked("documents").json();
const library = (async () => {
  const src = isFile ? URL.createObjectURL(new Blob([await unpacked("library").blob()], {type: "text/javascript"})) : "plotly.js";
  await new Promise((onload, onerror) => document.head.append(element("script", {src, onload, onerror})));
})();

async function ask(path, query) {
  const reply = await fetch(`api/${path}?${new URLSearchParams(query)}`);
  if (!reply.ok) throw new Error(`the server answered ${reply.status}`);
  return reply.json();
}

// Null if there is none.
async function fetchDocument(kind, key, source) {
  if (!isFile) return ask(kind, {in: source.name, key});
  const all = (await embedded)[source.name][kind];
  return Object.hasOwn(all, key) ? all[key] : null;
}

const currentRoute = () => new URLSearchParams(location.hash.slice(1));

function screenOf(route) {
  const sources = state.sources.filter(source => source.incidents && (!route.has("in") || route.get("in") === source.name));
  const screens = {incident: incidentScreen, stream: streamScreen, model: modelScreen, streams: streamsScreen};
  const name = Object.keys(screens).find(each => route.has(each));
  return name ? screens[name](route.get(name), sources) : homeScreen(route);
}

// Draw the screen. Unless the reader has `moved` to another, the focus and the scrolling stay where they are.
async function render(moved = false) {
  const turn = ++state.renders;
  const route = currentRoute();
  let content;
  try {
    content = await screenOf(route);
  } catch (error) {
    content = caution(`This could not be shown: ${error.message}.`);
  }
  if (turn !== state.renders) return;
  const [focused, scrolled] = [document.activeElement, scrollY];
  for (const box of main.querySelectorAll(".js-plotly-plot")) Plotly.purge(box);
  main.replaceChildren(element("div", {}, content));
  if (focused !== search) search.value = route.get("streams") ?? "";
  scrollTo(0, moved ? 0 : scrolled);
  const sameLink = [...main.querySelectorAll("a")].find(each => each.href === focused.href);
  if (moved && focused !== search) main.querySelector("h1")?.focus({preventScroll: true});
  else if (!focused.isConnected) (document.getElementById(focused.id) ?? sameLink)?.focus({preventScroll: true});
  const undrawn = state.undrawn.splice(0);
  await library;
  if (turn === state.renders) undrawn.forEach(draw => draw());
}

async function follow() {
  try {
    const overview = await ask("overview", {unless: state.version ?? ""});
    if (overview) {
      Object.assign(state, overview);
      await render();
    }
    lost.hidden = true;
  } catch {
    lost.hidden = false;
  }
  setTimeout(follow, POLL);
}

addEventListener("hashchange", () => {
  state.shown.clear();
  render(true);
});
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => render());
search.addEventListener("input", () => {
  const wanted = `#${new URLSearchParams({streams: search.value})}`;
  history[currentRoute().has("streams") ? "replaceState" : "pushState"](null, "", wanted);
  state.shown.clear();
  render(true);
});
if (isFile) {
  embedded.then(documents => {
    state.sources = Object.entries(documents).map(([name, own]) => ({name, ...own.overview}));
    render();
  });
} else {
  follow();
}
