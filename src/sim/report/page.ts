/** The report as one HTML page. The plots are drawn here, so the page needs no script. */
import type { Results } from '../sizing/results.js';
import { FULL_WIDTH, renderBacklogPlot, renderRatePlot, renderSharesPlot, renderSizingPlot } from './plots.js';
import { summarize, type Table } from './summary.js';

const PHONE_WIDTH = 360;

const STYLE = `
body { max-width: ${FULL_WIDTH}px; margin: 0 auto; padding: 16px 12px 48px; background: #fff; color: #222;
  font: 16px/1.5 Helvetica, Arial, sans-serif; }
h1, p { overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; line-height: 1.25; }
h2 { margin: 2.2rem 0 0.5rem; font-size: 1.15rem; }
.conclusion { padding: 12px 16px; border-left: 4px solid #005a9e; background: #eef4fa; }
.note { color: #555; font-size: 0.875rem; }
.table { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: 0.875rem; }
th, td { padding: 5px 8px; border-bottom: 1px solid #ddd; text-align: right; }
thead th { border-color: #222; vertical-align: bottom; }
th:first-child { min-width: 5.7em; text-align: left; overflow-wrap: anywhere; }
tbody th { font-weight: normal; }
figure { margin: 16px 0 0; }
svg { display: block; width: 100%; height: auto; }
.narrow { display: none; }
@media (max-width: 640px) {
  h1 { font-size: 1.2rem; }
  table { font-size: 0.7rem; }
  th, td { padding: 5px 2px; }
  .wide { display: none; }
  .narrow { display: block; max-width: 480px; }
}
`;

export function renderPage(results: Results): string {
  const { title, setting, conclusion, policies, datastores, placement, balance, sizing } = summarize(results);
  // Each plot is drawn twice, because on a phone the wide one would shrink until its text could not be read.
  const figure = (render: typeof renderRatePlot): string =>
    `<figure><div class="wide">${render(results)}</div><div class="narrow">${render(results, PHONE_WIDTH)}</div></figure>`;
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<link rel="icon" href="data:,">
${element('title', title)}
<style>${STYLE}</style>
</head>
<body>
${element('h1', title)}
${element('p', setting, 'class="note"')}
${element('p', conclusion, 'class="conclusion"')}
${renderTable(policies)}
${[datastores, placement, balance].map((table) => (table ? renderTable(table) : '')).join('')}
<h2>Incoming against destaged rate</h2>
<p class="note">The next three plots are for the scenario's own pool.</p>
${figure(renderRatePlot)}
<h2>Backlog</h2>
${figure(renderBacklogPlot)}
<h2>Each host's share of the coordinated plan</h2>
${figure(renderSharesPlot)}
<p class="note">Where steps are too many to draw, a point stands for several:
their highest value for rates and backlog, and their average for shares.</p>
${renderTable(sizing)}
<h2>Peak rate against the size of the pool</h2>
${figure(renderSizingPlot)}
</body>
</html>
`;
}

function renderTable({ title, head, rows, note }: Table): string {
  const headings = head.map((cell) => element('th', cell, 'scope="col"')).join('');
  const body = rows.map(([first = '', ...rest]) => {
    return `<tr>${element('th', first, 'scope="row"')}${rest.map((cell) => element('td', cell)).join('')}</tr>`;
  });
  return `${element('h2', title)}
<div class="table"><table><thead><tr>${headings}</tr></thead><tbody>
${body.join('\n')}
</tbody></table></div>${note ? element('p', note, 'class="note"') : ''}`;
}

function element(name: string, text: string, attributes?: string): string {
  const escaped = text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);
  return `<${name}${attributes ? ` ${attributes}` : ''}>${escaped}</${name}>`;
}
