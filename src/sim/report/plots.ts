/** The four plots, each a standalone SVG. Lines differ in dash or weight too, so that none depends on its colour. */
import * as Plot from '@observablehq/plot';
import { formatRate, formatSize } from '../../util/units.js';
import { highest, type Results, type SizingPoint } from '../sizing/results.js';
import { bytesAxis, logBytesAxis } from './axes.js';
import { renderFigure, type Key, type Style } from './figure.js';
import { OPTIMUM_NAME, POLICY_NAMES, recommendedPoint } from './summary.js';
import { printable } from './text.js';
import { Timeline, type Point } from './timeline.js';

export const FULL_WIDTH = 800;

const INCOMING = { fill: '#b4b9c0' };
const PER_HOST = { stroke: '#d55e00', strokeWidth: 1 };
const COORDINATED = { stroke: '#005a9e', strokeWidth: 2.25 };
const LIMIT = { stroke: '#000', strokeWidth: 1.25, strokeDasharray: '6 4' };
const OWN_POOL = { stroke: '#666', strokeWidth: 1.5, strokeDasharray: '2 3' };
const RECOMMENDED: Style = { symbol: 'circle', stroke: '#007a5a', strokeWidth: 2.5 };
const DELAYING: Style = { symbol: 'triangle', fill: '#d55e00' };
/** Paul Tol's muted scheme for colour-blind readers, with dark and light in turn, and grey for the other hosts. */
const HOST_FILLS = ['#332288', '#88ccee', '#117733', '#ddcc77', '#882255', '#44aa99', '#aa4499', '#999933', '#ccc'];
const PACED_KEYS: Key[] = [
  [POLICY_NAMES.coordinated, COORDINATED],
  [POLICY_NAMES.perHost, PER_HOST],
];
/** Lines that stay below this part of a panel get a second panel at their own scale. */
const DWARFED = 1 / 3;

export function renderRatePlot(results: Results, width = FULL_WIDTH): string {
  const timeline = new Timeline(results, width);
  const incoming = timeline.peakRates(results.incomingSeries);
  const perHost = timeline.peakRates(results.policies.perHost.destagedSeries);
  const coordinated = timeline.peakRates(results.policies.coordinated.destagedSeries);
  const optimum = results.optimumPeakBytesPerSecond;
  const plan = [Plot.line(coordinated, COORDINATED), Plot.ruleY([optimum], LIMIT)];
  const lines = [Plot.line(perHost, PER_HOST), plan];
  const planTop = Math.max(topOf(coordinated), optimum);
  const linesTop = Math.max(topOf(perHost), planTop);
  const top = Math.max(topOf(incoming), linesTop);
  const bursts = Plot.areaY(incoming, { ...INCOMING, curve: 'step-before', x: '0', y: '1' });
  const panels = [timeline.panel('Incoming and destaged rate', 250, bytesAxis(top, formatRate), [bursts, lines])];
  if (linesTop < top * DWARFED) {
    panels.push(timeline.panel('Destaged rate, magnified', 230, bytesAxis(linesTop, formatRate), lines));
  } else if (planTop < top * DWARFED) {
    panels.push(timeline.panel('The coordinated plan, magnified', 230, bytesAxis(planTop, formatRate), plan));
  }
  const keys: Key[] = [['Incoming', INCOMING], ...PACED_KEYS, [OPTIMUM_NAME, LIMIT], ...timeline.outageKeys];
  return renderFigure('Incoming against destaged rate', width, keys, panels);
}

export function renderBacklogPlot(results: Results, width = FULL_WIDTH): string {
  const timeline = new Timeline(results, width);
  const perHost = timeline.levels(results.policies.perHost.dirtySeries);
  const coordinated = timeline.levels(results.policies.coordinated.dirtySeries);
  const { poolBytes } = results.scenario;
  const lines = [Plot.line(perHost, PER_HOST), Plot.line(coordinated, COORDINATED)];
  const linesTop = topOf(perHost, coordinated);
  const y = bytesAxis(Math.max(linesTop, poolBytes), formatSize);
  const panels = [timeline.panel('Dirty data in the pool', 250, y, [lines, Plot.ruleY([poolBytes], LIMIT)])];
  if (linesTop > 0 && linesTop < poolBytes * DWARFED) {
    panels.push(timeline.panel('Dirty data, magnified', 230, bytesAxis(linesTop, formatSize), lines));
  }
  const keys: Key[] = [...PACED_KEYS, [`Pool, ${formatSize(poolBytes)}`, LIMIT], ...timeline.outageKeys];
  return renderFigure("Backlog against the pool's size", width, keys, panels);
}

export function renderSharesPlot(results: Results, width = FULL_WIDTH): string {
  const timeline = new Timeline(results, width);
  const keys: Key[] = [];
  const bands: Plot.Markish[] = [];
  let stack = timeline.meanRates([]);
  for (const [index, { id, destagedSeries }] of results.hostShares.entries()) {
    const style = { fill: HOST_FILLS[index % HOST_FILLS.length]! };
    stack = timeline.meanRates(destagedSeries).map(([seconds, rate], at) => [seconds, stack[at]![1] + rate]);
    // Each band reaches down to zero, behind the bands before it.
    bands.unshift(Plot.areaY(stack, { ...style, x: '0', y: '1' }));
    keys.push([printable(id), style]);
  }
  const y = bytesAxis(topOf(stack), formatRate);
  const panel = timeline.panel('Destaged rate, stacked from the first host up', 280, y, bands);
  return renderFigure("Each host's share of the destaged rate", width, [...keys, ...timeline.outageKeys], [panel]);
}

export function renderSizingPlot(results: Results, width = FULL_WIDTH): string {
  const { sizing, scenario, recommendedPoolBytes } = results;
  const peaks = { x: 'poolBytes', y: 'peakBytesPerSecond' } satisfies Record<string, keyof SizingPoint>;
  const delaying = sizing.filter(({ delayedWrites }) => delayedWrites > 0);
  const pools = sizing.map(({ poolBytes }) => poolBytes);
  const rates = sizing.flatMap((point) => [point.peakBytesPerSecond, point.optimumPeakBytesPerSecond]);
  const x = { ...logBytesAxis(pools, formatSize, Math.floor(width / 85)), label: 'Size of the pool' };
  const marks = [
    Plot.ruleX([scenario.poolBytes], OWN_POOL),
    Plot.line(sizing, { ...peaks, ...LIMIT, y: 'optimumPeakBytesPerSecond' }),
    Plot.line(sizing, { ...peaks, ...COORDINATED }),
    Plot.dot(sizing, { ...peaks, fill: COORDINATED.stroke }),
    Plot.dot(delaying, { ...peaks, ...DELAYING, r: 5 }),
    Plot.dot([recommendedPoint(results)], { ...peaks, ...RECOMMENDED, r: 10 }),
  ];
  const keys: Key[] = [
    [POLICY_NAMES.coordinated, COORDINATED],
    [OPTIMUM_NAME, LIMIT],
    [`Recommended, ${formatSize(recommendedPoolBytes)}`, RECOMMENDED],
    ['This scenario', OWN_POOL],
  ];
  if (delaying.length > 0) keys.push(['Delays writes', DELAYING]);
  const panel = {
    caption: 'Peak rate, on logarithmic axes',
    height: 320,
    x,
    y: logBytesAxis(rates, formatRate, 7),
    marks,
  };
  return renderFigure('Peak rate against the size of the pool', width, keys, [panel]);
}

function topOf(...lines: Point[][]): number {
  return highest(lines.flat().map(([, value]) => value));
}
