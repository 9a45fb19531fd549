// Fills the plot of site_figure.py with the rows that the reader chooses.
(async () => {
  const content = JSON.parse(document.getElementById("figure-content").textContent);
  const form = document.getElementById("figure-controls");
  await Bokeh.embed.embed_item(content.plot);
  const model = (name) => Bokeh.documents[0].get_model_by_name(name);
  let shown;
  let pointedAt = 0;

  const label = (policy) => content.policies[policy][0];
  const list = (items) => new Intl.ListFormat("en-GB").format(items.map(String));
  // Near 1, three digits would show an estimate and both ends of its interval as 1.00.
  const digits = (value) => (value > 0.99 ? 6 : 3);
  const number = (value) => (value < 0.001 ? value.toExponential(2) : value.toPrecision(digits(value)));
  const seen = (row) => row.value > 0;
  const reliable = (row) => row.status === "ok" && seen(row);
  const height = (row) => (seen(row) ? row.value : row.high);

  function inWords(row) {
    if (!seen(row)) return `none seen; below ${number(row.high)}`;
    const estimate = `${number(row.value)} [${number(row.low)}, ${number(row.high)}]`;
    if (!reliable(row)) return `${estimate}, not reliable: ${row.status}`;
    return row.method === "plain" ? estimate : `${estimate}, by importance sampling`;
  }

  function draw(rows, floors, largest) {
    const heights = [...rows.flatMap((row) => [row.low, row.high]), ...floors.map((f) => f.floor)];
    const lowest = Math.min(0.1, ...heights.filter((each) => each > 0));
    const margin = lowest ** -0.04;
    model("plot").x_range.setv({ start: 0, end: 1.04 * largest });
    model("plot").y_range.setv({ start: lowest / margin, end: margin });
    model("floor").data = { users: floors.map((f) => f.users), floor: floors.map((f) => f.floor) };
    for (const [policy, [, marker]] of Object.entries(content.policies)) {
      const column = (of) => rows.filter((row) => row.policy === policy).map(of);
      model(policy).data = {
        users: column((row) => row.users),
        y: column(height),
        joined: column((row) => (reliable(row) ? row.value : NaN)),
        // A log axis has no 0, so an interval that starts there runs off the lower edge.
        bottom: column((row) => (seen(row) ? row.low || lowest / margin : NaN)),
        top: column((row) => row.high),
        marker: column((row) => (seen(row) ? marker : "inverted_triangle")),
        fill: column((row) => (reliable(row) ? 1 : 0)),
      };
    }
  }

  function tabulate(rows, floors) {
    const lines = floors.flatMap(({ users, floor }) => [
      [users, "Floor", `${number(floor)}, exact`],
      ...rows.filter((row) => row.users === users).map((r) => [users, label(r.policy), inWords(r)]),
    ]);
    const body = lines.map((cells) => `<tr><td>${cells.join("</td><td>")}</td></tr>`).join("");
    const head = "<tr><th>n</th><th>Policy</th><th>P(W &gt; b) [95% interval]</th></tr>";
    document.getElementById("figure-numbers").innerHTML = `<thead>${head}</thead>${body}`;
  }

  // Tooltips would cover each other where policies coincide, and a finger cannot hover.
  function readOut(rows, floors) {
    const distance = (each) => Math.abs(each.users - pointedAt);
    const { users, floor } = floors.reduce((a, b) => (distance(b) < distance(a) ? b : a));
    const here = rows.filter((row) => row.users === users);
    model("stripe").location = users;
    document.getElementById("figure-readout").textContent = [
      `At n = ${users} (point at the plot, or tap it, for another):`,
      `Floor: ${number(floor)}, exact`,
      ...here.map((row) => `${label(row.policy)}: ${inWords(row)}`),
    ].join("\n");
  }

  function whatIsMissing(ofScenario, b, largest, policies) {
    const stored = ofScenario.filter((row) => row.b === b);
    const notes = [];
    const end = (policy) => stored.findLast((row) => row.policy === policy)?.users;
    for (const n of new Set(policies.map(end).filter((n) => n < largest))) {
      const names = list(policies.filter((policy) => end(policy) === n).map(label));
      notes.push(`The results for ${names} end at n = ${n}.`);
    }
    const shown = stored.filter((row) => row.users <= largest && policies.includes(row.policy));
    if (!shown.every(seen)) notes.push("▽ is an upper limit: no delay above b was seen.");
    if (!policies.length) notes.push("Tick a policy to compare it with the floor.");
    return notes.join(" ");
  }

  function update() {
    const choice = new FormData(form);
    const [scenario, policies] = [choice.get("scenario"), choice.getAll("policy")];
    const [b, largest] = [Number(choice.get("b")), Number(choice.get("largest"))];
    const chosen = (row) => row.scenario === scenario && row.b === b && row.users <= largest;
    const rows = content.rows.filter((row) => chosen(row) && policies.includes(row.policy));
    const floors = content.floors.filter(chosen);
    draw(rows, floors, largest);
    tabulate(rows, floors);
    readOut(...(shown = [rows, floors]));
    model("plot").left[0].axis_label = `P(W > ${b})`;
    const ofScenario = content.rows.filter((row) => row.scenario === scenario);
    const note = whatIsMissing(ofScenario, b, largest, policies);
    document.getElementById("figure-note").textContent = note;
  }

  function point(event) {
    const view = Bokeh.index.roots[0];
    pointedAt = view.frame.x_scale.invert(event.clientX - view.el.getBoundingClientRect().x);
    readOut(...shown);
  }

  for (const kind of ["pointermove", "pointerdown"]) {
    document.getElementById("figure-plot").addEventListener(kind, point, { capture: true });
  }
  form.addEventListener("change", update);
  // After Back the browser restores the controls with no change event, just after pageshow.
  window.addEventListener("pageshow", () => setTimeout(update));
  update();
})();
