"use strict";
// Labels are the user's text. They enter the page as text nodes, and Plotly through `plain`.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];
const plain = (text) => String(text).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;").replace(/%\{/g, "%\u200b{");
const short = (text, size) => (text.length > size ? `${text.slice(0, size - 1)}…` : text);
const [BLUE, ORANGE, GREY] = ["#0072b2", "#d55e00", "#777777"];
const places = (values) => (data.axis.kind === "category" ? values.map(plain) : values);
const [past, ahead] = [places(data.axis.past), places(data.axis.ahead)];

function element(tag, text, onClick) {
  const made = document.createElement(tag);
  made.textContent = text;
  if (onClick) {
    made.className = "link";
    made.addEventListener("click", onClick);
  }
  return made;
}

function draw(target, traces, yTitle, { x = {}, y = {}, ...more } = {}) {
  const axis = (title) => ({ title: { text: plain(title), standoff: 6 }, automargin: true, gridcolor: "#eceef2" });
  const layout = {
    margin: { l: 10, r: 10, t: 28, b: 10 },
    font: { family: "system-ui, sans-serif", size: 12 },
    hovermode: "x unified",
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    xaxis: { ...axis(data.axis.title), type: data.axis.kind, ...x },
    yaxis: { ...axis(yTitle), rangemode: "tozero", ...y },
    ...more,
  };
  const buttons = [["zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]];
  return Plotly.react(target, traces, layout, { responsive: true, displaylogo: false, modeBarButtons: buttons, showTips: false });
}

function line(x, y, name, color, more = {}) {
  return { x, y, name, mode: x.length > 1 ? "lines" : "markers", line: { color, width: 2 }, marker: { color }, ...more };
}

function withBand(x, { mean, lower, upper }, name, color) {
  const edge = { x, mode: "lines", line: { width: 0, color }, showlegend: false };
  return [
    { ...edge, y: lower, name: `lower, ${data.level}` },
    { ...edge, y: upper, name: `upper, ${data.level}`, fill: "tonexty", fillcolor: `${color}33` },
    line(x, mean, `${name}, with its ${data.level} band`, color),
  ];
}

const dots = (y) => ({ x: past, y, name: "data", mode: "markers", marker: { color: GREY, size: 4 } });

function drawOverview() {
  const asShares = byId("scale").value === "share";
  const buttons = all(".factor");
  const layer = (y, name, color) => ({
    x: past, y, name, stackgroup: "all", groupnorm: asShares ? "percent" : "", mode: past.length > 1 ? "lines" : "markers",
    fillcolor: color, line: { width: 0, color }, hoverlabel: { bgcolor: color, namelength: -1 },
    hovertemplate: `%{x}: %{y:${asShares ? ".1f}%" : ",.3~r}"}`,
  });
  const colour = (place) => getComputedStyle(buttons[place]).getPropertyValue("--c").trim();
  const traces = data.factors.slice(0, data.bands).map((factor, place) => layer(factor.mean, plain(short(`${factor.number}: ${factor.name}`, 40)), colour(place)));
  if (data.rest.some((value) => value > 0)) traces.push(layer(data.rest, "the other factors", "#dddddd"));
  const y = asShares ? { range: [0, 100], ticksuffix: "%" } : {};
  return draw("overview", traces, asShares ? `share of the ${data.axis.title}` : data.units.strength, { y, showlegend: false, hovermode: "closest", hoverdistance: -1 });
}

// For one factor, or at the last place for the total.
function drawEffects(container, effects, place) {
  effects.forEach((effect, i) => {
    const target = container.children[i] ?? container.appendChild(element("div", ""));
    target.className = "chart";
    const [mean, lower, upper] = [effect.mean, effect.lower, effect.upper].map((rows) => rows.at(place));
    const x = effect.levels.map((level) => plain(short(level, 24)));
    const distinct = new Set(x).size === x.length ? x : x.map((level, j) => `${level} (${j})`);
    const bars = { array: upper.map((v, j) => v - mean[j]), arrayminus: lower.map((v, j) => mean[j] - v), width: 0 };
    const traces = effect.season ? withBand(distinct, { mean, lower, upper }, "effect", BLUE)
      : [line(distinct, mean, "effect", BLUE, { mode: "markers", error_y: bars })];
    const axis = { type: "category", nticks: 15, title: { text: plain(effect.name), standoff: 6 } };
    draw(target, traces, "times the average", { x: axis, y: { rangemode: "normal" }, showlegend: false });
  });
}

function chooseFactor(place) {
  all(".factor").forEach((button, i) => button.setAttribute("aria-pressed", i === place));
  all("#chosen article").forEach((article, i) => article.classList.toggle("on", i === place));
  const [list, button] = [all(".factors")[0], all(".factor")[place]];
  const offset = button.getBoundingClientRect().top - list.getBoundingClientRect().top;
  if (offset < 0 || offset + button.offsetHeight > list.clientHeight) list.scrollTop += offset;
  draw("strength", withBand(past, data.factors[place], "strength", BLUE), data.units.strength);
  drawEffects(byId("shapes"), data.effects.filter((effect) => effect.season), place);
}

function chooseFeature(feature) {
  byId("feature-name").textContent = feature.name;
  const links = feature.factors.map(([number, share]) => {
    const place = data.factors.findIndex((factor) => factor.number === number);
    const words = `${Math.round(100 * share)}% factor ${number}`;
    if (place < 0) return element("span", `${words} `);
    return element("button", `${words} (${short(data.factors[place].name, 30)})`, () => {
      chooseFactor(place);
      all(".factor")[place].focus();
    });
  });
  byId("feature-factors").replaceChildren(...links);
  const [mean, lower, upper] = feature.ahead;
  const traces = [dots(feature.data), line(past, feature.expected, `expected from the other ${data.axis.title}s`, BLUE), ...withBand(ahead, { mean, lower, upper }, "forecast", ORANGE)];
  draw("feature", traces, data.units.cell);
}

const folded = (text) => text.normalize("NFD").replace(/[\u0300-\u036f]/g, "").toLowerCase();

function search() {
  const query = byId("query").value.trim();
  const parts = folded(query).split(/\s+/);
  const rank = ({ name }) => (name === query ? 0 : folded(name) === folded(query) ? 1 : folded(name).startsWith(parts[0]) ? 2 : 3);
  const found = data.features.filter(({ name }) => parts.every((part) => folded(name).includes(part))).sort((a, b) => rank(a) - rank(b));
  const links = found.slice(0, 12).map((feature) => element("button", short(feature.name, 40), () => chooseFeature(feature)));
  const more = found.length > 12 ? `and ${found.length - 12} more` : found.length ? "" : `None of the ${data.features.length} features here matches.`;
  byId("matches").replaceChildren(...links, more);
  if (found.length) chooseFeature(found[0]);
}

function drawForecast() {
  const before = data.rate ? [dots(data.totals), ...withBand(past, data.rate, "rate", BLUE)] : [line(past, data.totals, "total", BLUE)];
  draw("forecast", [...before, ...withBand(ahead, data.forecast, "forecast", ORANGE)], data.units.total);
}

function drawTransitions() {
  const names = data.factors.map((factor) => plain(short(`${factor.number}: ${factor.name}`, 18)));
  const map = {
    type: "heatmap", z: data.transitions, x: names, y: names, zmin: 0, colorscale: [[0, "#ffffff"], [1, "#08306b"]],
    colorbar: { title: { text: "share" }, thickness: 12 }, hovertemplate: "%{y} → %{x}: %{z:.0%}<extra></extra>",
  };
  draw("transitions", [map], "from factor", {
    x: { type: "category", title: { text: "to factor" } }, y: { type: "category", autorange: "reversed" }, hovermode: "closest",
  });
}

document.body.classList.add("live");
drawForecast();
if (byId("effects")) drawEffects(byId("effects"), data.effects, -1);
if (byId("transitions")) drawTransitions();
if (byId("overview")) {
  drawOverview().then((chart) => chart.on("plotly_click", ({ points: [point] }) => point.curveNumber < data.bands && chooseFactor(point.curveNumber)));
  byId("scale").addEventListener("change", drawOverview);
  all(".factor").forEach((button, place) => button.addEventListener("click", () => chooseFactor(place)));
  chooseFactor(data.opening);
}
if (byId("query")) {
  byId("query").addEventListener("input", search);
  all("button.feature").forEach((button) => button.addEventListener("click", () => {
    byId("query").value = button.textContent;
    search();
    byId("query").focus();
    byId("search").scrollIntoView();
  }));
  search();
}
