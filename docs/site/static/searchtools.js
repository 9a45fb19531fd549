// Takes the place of Sphinx's script of this name. The searchindex.js that site_search.py writes
// calls showResults with every section of the site. Stemmer and stopwords are Sphinx's.
const LETTER = "[\\p{L}\\p{N}]";
const GAP = "[^\\p{L}\\p{N}\\n]{1,3}";

// "policies" also finds "policy". A short word or a number must match whole.
function wordPattern(word) {
  if (word.length < 4 || /\d/.test(word)) return `${word}${word.length > 2 ? "s?" : ""}(?!${LETTER})`;
  const stem = new Stemmer().stemWord(word);
  return `${word.startsWith(stem) && !stem.endsWith("i") ? stem : stem.slice(0, -1)}${LETTER}*`;
}

// The words in this order, whether spaces, hyphens or underscores part them.
function phrase(text, pattern = wordPattern) {
  const words = text.match(new RegExp(`${LETTER}+`, "gu"));
  return new RegExp(`(?<!${LETTER})${words.map(pattern).join(GAP)}`, "giu");
}

// What a section must hold. A number or a single letter belongs to the word before: "Theorem 3".
function termsOf(query) {
  const terms = query.split(/\s+(?!\S\b|\d|\s)/).filter((term) => new RegExp(LETTER, "u").test(term));
  const telling = terms.filter((term) => !stopwords.has(term));
  return telling.length ? telling : terms;
}

function score(section, query, whole, terms) {
  const count = (pattern, text) => text.match(pattern)?.length ?? 0;
  const { heading, text, code } = section;
  if (!terms.every((term) => count(term, `${heading}\n${text}\n${code}`))) return 0;
  // A heading counts for more the more of it is matched, and repeats in the text for ever less.
  const weight = (pattern) => {
    const matched = heading.match(pattern)?.[0].length ?? 0;
    const inHeading = matched && 1 + (3 * matched) / heading.length;
    const inText = Math.log2(1 + count(pattern, text) + count(pattern, code) / 4);
    // Where a term is defined, it stands in bold or italics with little else.
    const isTerm = (words) => 2 * words.match(pattern)?.[0].length > words.length;
    const defined = section.stressed.some(isTerm) ? 2 : 0;
    return inHeading + inText + defined + (count(pattern, section.title) ? 1.5 : 0);
  };
  const apart = terms.reduce((sum, term) => sum + weight(term), 0) / terms.length;
  const asTyped = `${heading} ${text}`.toLowerCase().includes(query);
  return (4 * weight(whole) + apart) * (asTyped ? 1 : 0.7);
}

// What teaches comes first, and the API last, unless the query names a claim or something in the code.
function standing({ api, claim, heading, page }, query) {
  const name = heading.toLowerCase();
  if ((claim && name === query) || (api && name === `simlib.${query}`)) return 5;
  if (api) return /[_.]/.test(query) && `.${name}`.endsWith(`.${query}`) ? 3 : 0.4;
  if (/claims$/.test(page) || /^(Exercise|What was shown)/.test(heading)) return 0.7;
  return /^notebooks|glossary$/.test(page) ? 1.3 : 1;
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// The words around the first match, preferring prose to code.
function snippet(section, patterns) {
  for (const pattern of patterns)
    for (const text of [section.text, section.code]) {
      const [match] = text.matchAll(pattern);
      if (!match) continue;
      const before = text.slice(0, match.index).replace(/^.+ (?=.{80})/, "… ");
      const after = text.slice(match.index + match[0].length).replace(/(?<=.{140}) .*/, " …");
      const tag = text === section.text ? "span" : "code";
      return element(tag, {}, before, element("mark", {}, match[0]), after);
    }
  return section.text.replace(/(?<=.{220}) .*/, " …");
}

function showResults(sections) {
  const typed = new URLSearchParams(location.search).get("q")?.trim();
  if (!typed) return;
  const name = typed.toLowerCase().replace(/^sl\./, "simlib.").replace(/\bthm\b\.?/, "theorem");
  const query = name.replace(/^simlib\./, "");
  const terms = termsOf(query).map((term) => phrase(term));
  const whole = terms.length && phrase(query);
  const unstemmed = terms.length && phrase(query, (word) => word);
  const rank = (section) => score(section, query, whole, terms) * standing(section, name);
  const results = (terms.length ? sections : [])
    .map((section) => ({ ...section, score: rank(section) }))
    .filter((section) => section.score > 0)
    .sort((one, other) => other.score - one.score);

  const item = (section) => {
    const place = [...new Set([section.title, section.heading])].join(" › ");
    const link = element("a", { href: `${section.page}.html#${section.anchor}` }, place);
    const words = snippet(section, [unstemmed, whole, ...terms]);
    const quote = element("p", { className: "context" }, words);
    return element("li", {}, link, quote);
  };
  const summary = results.length
    ? `Found in ${results.length} ${results.length > 1 ? "sections" : "section"}.`
    : "No section has all of these words. Try fewer words, or check their spelling.";
  document.addEventListener("DOMContentLoaded", () => {
    document.querySelectorAll("input[name=q]").forEach((box) => (box.value = typed));
    document.getElementById("search-results").append(
      element("p", { className: "search-summary" }, summary),
      element("ul", { className: "search" }, ...results.map(item)),
    );
  });
}
