/** Reading an agent's metrics. The tests and the benchmark share this. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { ROOT } from './processes.js';

export const MANUAL = readFileSync(join(ROOT, 'docs/monitoring.md'), 'utf8');

export function prometheusFile(name) {
  const path = join(ROOT, 'config/prometheus', name);
  return { path, ...parse(readFileSync(path, 'utf8')) };
}

export function metricsAddress(agent) {
  return agent.until('it served metrics', () => /"address":"([^"]+)".*serving metrics/.exec(agent.stderr)?.[1]);
}

export async function scrape(address) {
  const text = await (await fetch(`http://${address}/metrics`)).text();
  const samples = [...text.matchAll(/^(\w+)\{(.*)\} (\S+)$/gm)].map(([, name, labels, value]) => ({
    name,
    labels: Object.fromEntries(
      [...labels.matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/g)].map(([, key, it]) => [key, unescape(it)]),
    ),
    value: Number(value),
  }));
  const find = (name, labels = {}) =>
    samples.filter(
      (sample) =>
        sample.name === `forebay_${name}` && Object.entries(labels).every(([key, it]) => sample.labels[key] === it),
    );
  return { text, samples, values: (name, labels) => find(name, labels).map((sample) => sample.value) };
}

function unescape(label) {
  return label.replace(/\\(.)/g, (_, letter) => (letter === 'n' ? '\n' : letter));
}

/** Fails on any complaint. */
export function checkWithPromtool(box, text) {
  writeFileSync(box.path('metrics.txt'), text);
  return box.must('sh', '-c', 'promtool check metrics < metrics.txt');
}
