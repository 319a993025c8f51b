// Building blocks. Text goes into the page as text nodes alone, so nothing that a user has named becomes markup.
"use strict";

function element(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== undefined && value !== false) node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter(child => child !== null && child !== undefined && child !== false && child !== ""));
  return node;
}

const grouped = number => number.toLocaleString("en");
const aside = (...children) => element("p", {class: "aside"}, children);
const caution = text => element("p", {class: "caution"}, text);
const heading = (...children) => element("h1", {tabindex: -1}, children);
const tag = word => element("span", {class: `tag ${word}`}, word);

// The address of a screen. `source` is named only where there are several.
function address(screen, key, source) {
  const where = source.name && state.sources.length > 1 ? {in: source.name} : {};
  return `#${new URLSearchParams({[screen]: key, ...where})}`;
}

const link = (screen, key, source, text = key) => element("a", {href: address(screen, key, source)}, text);

// `columns` are [heading, class, function of a row]. Long tables grow on request, and stay grown when they are redrawn.
function table(id, columns, rows, first = 25) {
  const body = element("tbody", {});
  const more = element("button", {id: `more-${id}`, onclick: () => show(body.rows.length + 200)});
  function show(count) {
    state.shown.set(id, count);
    for (const row of rows.slice(body.rows.length, count)) {
      const cells = columns.map(([name, kind, cell]) => element("td", {class: kind, "data-unit": name.toLowerCase()}, cell(row)));
      body.append(element("tr", {}, cells));
    }
    more.textContent = `Show more (${grouped(Math.max(rows.length - count, 0))} left)`;
    more.hidden = rows.length <= count;
  }
  show(state.shown.get(id) ?? first);
  const head = element("thead", {}, element("tr", {}, columns.map(([name, kind]) => element("th", {class: kind}, name))));
  return rows.length ? [element("table", {id}, head, body), more] : [];
}

// A choice that is kept in the address, so that a filtered screen has its own link too.
function filter(name, label, choices, source) {
  const choose = event => {
    const route = currentRoute();
    if (event.target.value) route.set(name, event.target.value);
    else route.delete(name);
    history.replaceState(null, "", `#${route}`);
    render();
  };
  const option = word => element("option", {value: word, selected: currentRoute().get(name) === word}, word || "any");
  return element("label", {}, `${label} `, element("select", {id: `${name}-${source.name}`, onchange: choose}, ["", ...choices].map(option)));
}
