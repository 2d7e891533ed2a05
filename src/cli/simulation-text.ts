/** The results of `forebay simulate`, as text for a terminal. */
import { summarize, type Table } from '../sim/report/summary.js';
import type { Results } from '../sim/sizing/results.js';
import { formatTable } from './output.js';

const COLUMNS = 100;
/** The width that is left for a datastore's name beside its three columns of peaks. */
const LONGEST_CELL = 44;
const LINE = new RegExp(`\\S.{0,${COLUMNS - 1}}(?= |$)|\\S{${COLUMNS}}`, 'gu');

export function formatResults(results: Results): string {
  const { title, setting, policies, datastores, placement, balance, sizing, conclusion } = summarize(results);
  const tables = [policies, datastores, placement, balance, sizing].filter((table) => table !== undefined);
  return [`${wrap(title)}\n${wrap(setting)}`, ...tables.map(formatSection), wrap(conclusion)].join('\n\n');
}

function formatSection({ title, head, rows, note }: Table): string {
  const table = formatTable([head.map((cell) => cell.toUpperCase()), ...rows.map((row) => row.map(shorten))]);
  return [`${title}:`, table, ...(note ? [wrap(note)] : [])].join('\n');
}

function wrap(text: string): string {
  return (text.match(LINE) ?? []).join('\n');
}

/** Keeps both ends, since long names tend to differ in only one of them. */
function shorten(cell: string): string {
  const letters = [...cell];
  if (letters.length <= LONGEST_CELL) return cell;
  const kept = LONGEST_CELL / 2 - 2;
  return `${letters.slice(0, kept).join('')}...${letters.slice(-kept).join('')}`;
}
