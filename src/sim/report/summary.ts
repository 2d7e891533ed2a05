/** The words and rows that both the terminal and the page show. */
import { formatDuration, formatRate, formatSize } from '../../util/units.js';
import type { PoolBalance, Results, SizingPoint } from '../sizing/results.js';
import { countOf, formatCount, printable } from './text.js';

export interface Table {
  readonly title: string;
  readonly head: readonly string[];
  readonly rows: readonly (readonly string[])[];
  readonly note?: string;
}

/** All of its text is plain, with no control characters. */
interface Summary {
  readonly title: string;
  /** Sentences about the settings and the outages. */
  readonly setting: string;
  readonly policies: Table;
  /** Only for a scenario with several datastores. */
  readonly datastores: Table | undefined;
  readonly placement: Table | undefined;
  readonly balance: Table | undefined;
  readonly sizing: Table;
  readonly conclusion: string;
}

export const POLICY_NAMES = { direct: 'Writing directly', perHost: 'Each host alone', coordinated: 'Coordinated plan' };
export const OPTIMUM_NAME = 'Offline optimum';
const POLICIES = ['direct', 'perHost', 'coordinated'] as const;
const NONE = '-';

export function summarize(results: Results): Summary {
  const { name, disks, hosts, durationSeconds } = results.scenario;
  return {
    title:
      `${printable(name)}: ${countOf(disks, 'disk')} on ${countOf(hosts, 'host')}, ` +
      `${formatSize(results.writtenBytes)} written in ${formatSeconds(durationSeconds)}`,
    setting: describeSetting(results),
    policies: comparePolicies(results),
    datastores: results.policies.coordinated.datastores.length > 1 ? compareDatastores(results) : undefined,
    placement: results.placement && describePlacement(results.placement),
    balance: results.balance && describeBalancing(results.balance),
    sizing: comparePools(results),
    conclusion: conclude(results),
  };
}

export function recommendedPoint({ sizing, recommendedPoolBytes }: Results): SizingPoint {
  return sizing.find(({ poolBytes }) => poolBytes === recommendedPoolBytes)!;
}

function describeSetting({ scenario, stepSeconds, tickSeconds }: Results): string {
  const outages = scenario.outages.map(({ what, atSeconds, untilSeconds }) => {
    const length = untilSeconds === null ? 'good' : formatSeconds(untilSeconds - atSeconds);
    return `${printable(what)} at ${formatSeconds(atSeconds)} for ${length}`;
  });
  return [
    `Pool ${formatSize(scenario.poolBytes)}, window ${formatSeconds(scenario.windowSeconds)},`,
    `maximum age ${formatSeconds(scenario.maxAgeSeconds)}, seed ${scenario.seed}.`,
    `Rates are averages over ${formatSeconds(stepSeconds)}.`,
    ...(tickSeconds === 1 ? [] : [`Agents plan every ${formatSeconds(tickSeconds)} here, and real ones every second.`]),
    ...(outages.length === 0 ? [] : [`Outages: ${outages.join('; ')}.`]),
  ].join(' ');
}

function comparePolicies({ policies, scenario, optimumPeakBytesPerSecond: optimum }: Results): Table {
  const rows = POLICIES.map((policy) => {
    const outcome = policies[policy];
    return [
      POLICY_NAMES[policy],
      formatRate(outcome.peakBytesPerSecond),
      outcome.delayedWrites > 0 ? NONE : formatMultiple(outcome.peakBytesPerSecond, optimum),
      formatRate(outcome.deviationBytesPerSecond),
      formatSize(outcome.maxDirtyBytes),
      outcome.maxDirtyBytes === 0 ? NONE : formatSeconds(outcome.oldestDirtySeconds),
      formatCount(outcome.delayedWrites),
    ];
  });
  return {
    title: `Policies, with a pool of ${formatSize(scenario.poolBytes)}`,
    head: ['Policy', 'Peak', 'vs optimum', 'Deviation', 'Most dirty', 'Oldest dirty', 'Delayed writes'],
    rows: [...rows, [OPTIMUM_NAME, formatRate(optimum), formatMultiple(optimum, optimum), NONE, NONE, NONE, NONE]],
    note:
      'The optimum is the least peak of any schedule that fills the whole pool, delays no write and leaves nothing ' +
      'dirty for over a window. It ignores outages. Deviation is the standard deviation of the rate.',
  };
}

function compareDatastores({ policies }: Results): Table {
  return {
    title: 'Peak of each datastore',
    head: ['Datastore', ...POLICIES.map((policy) => POLICY_NAMES[policy])],
    rows: policies.coordinated.datastores.map(({ name }, index) => [
      printable(name),
      ...POLICIES.map((policy) => formatRate(policies[policy].datastores[index]!.peakBytesPerSecond)),
    ]),
  };
}

function describePlacement({ ranking, roundRobin }: NonNullable<Results['placement']>): Table {
  const row = (title: string, cell: (balance: PoolBalance) => string): string[] => [
    title,
    cell(ranking),
    cell(roundRobin),
  ];
  const describePool = ({ disks, writtenBytesPerSecond, usedPercent }: PoolBalance['pools'][number]): string =>
    `${countOf(disks, 'disk')}, ${formatRate(writtenBytesPerSecond)}, ${Math.round(usedPercent)}% used`;
  return {
    title: 'Placement of the disks in the pools',
    head: ['Pool', 'By the ranking', 'Round-robin'],
    rows: [
      ...ranking.pools.map(({ name }, index) => row(name, ({ pools }) => describePool(pools[index]!))),
      row('Load gap', ({ loadGapPercent }) => `${loadGapPercent.toFixed(1)}%`),
      row('Fullness gap', ({ fullnessGapPercent }) => `${fullnessGapPercent.toFixed(1)} points`),
    ],
    note:
      'Both gaps are 0 in perfect balance. The load gap is the part of all writes that would have to change pools for ' +
      'each to be loaded in proportion to its speed. The fullness gap lies between the fullest pool and the emptiest.',
  };
}

function describeBalancing(balance: NonNullable<Results['balance']>): Table {
  const { hosts, moves, unevennessBeforePercent, unevennessAfterPercent } = balance;
  const last = moves.at(-1);
  return {
    title: 'Load of the hosts',
    head: ['Host', 'Without the balancer', 'With it'],
    rows: [
      ...hosts.map(({ id, loadBefore, loadAfter }) => [
        id,
        ...[loadBefore, loadAfter].map((it) => formatCount(Math.round(it))),
      ]),
      ['Furthest from the mean', `${unevennessBeforePercent.toFixed(1)}%`, `${unevennessAfterPercent.toFixed(1)}%`],
    ],
    note:
      'Load is in small requests a second, with forwarding counted. The balancer makes ' +
      `${countOf(moves.length, 'move')}${last ? `, the last at ${formatSeconds(last.atSeconds)}` : ''}.`,
  };
}

function comparePools({ sizing, scenario, recommendedPoolBytes }: Results): Table {
  return {
    title: 'Pool sizes, with the coordinated plan',
    head: ['Pool', 'Peak', 'Optimum', 'vs optimum', 'Delayed writes', ''],
    rows: sizing.map((point) => [
      formatSize(point.poolBytes),
      formatRate(point.peakBytesPerSecond),
      formatRate(point.optimumPeakBytesPerSecond),
      point.delayedWrites > 0 ? NONE : formatMultiple(point.peakBytesPerSecond, point.optimumPeakBytesPerSecond),
      formatCount(point.delayedWrites),
      [
        ...(point.poolBytes === recommendedPoolBytes ? ['recommended'] : []),
        ...(point.poolBytes === scenario.poolBytes ? ['this scenario'] : []),
      ].join(', '),
    ]),
    note: 'Dirty data can fill about three quarters of a pool. The rest is for headers, takeovers and slowing writers gently.',
  };
}

function conclude(results: Results): string {
  const { direct } = results.policies;
  const { poolBytes, peakBytesPerSecond } = recommendedPoint(results);
  const directRate = formatRate(direct.peakBytesPerSecond);
  // If the datastore delayed writes, it capped this peak, and the guests need more than that.
  const directly =
    direct.delayedWrites === 0
      ? `needs ${directRate}`
      : `reaches ${directRate} and delays ${countOf(direct.delayedWrites, 'write')}`;
  const speeds = results.leastSpeeds.map(({ name, bytesPerSecond }) => {
    const who = results.leastSpeeds.length > 1 ? `Datastore ${printable(name)}` : 'The datastore';
    return `${who} may be as slow as ${formatRate(bytesPerSecond)}.`;
  });
  return [
    ...results.cautions.map(printable),
    `The recommended pool is ${formatSize(poolBytes)} of SSD, plus ${formatSize(results.spareBytes)} that the disks keep ready.`,
    `With it the plan peaks at ${formatRate(Math.ceil(peakBytesPerSecond))}, where writing directly ${directly}.`,
    ...speeds,
    ...warnOfDelays(results),
  ].join(' ');
}

function warnOfDelays(results: Results): string[] {
  const own = results.sizing.find(({ poolBytes }) => poolBytes === results.scenario.poolBytes)!;
  const largest = results.sizing.at(-1)!;
  const delays = ({ poolBytes, delayedWrites }: SizingPoint): string =>
    `${formatSize(poolBytes)}, delays ${countOf(delayedWrites, 'write')}`;
  if (largest.delayedWrites === 0) return own.delayedWrites === 0 ? [] : [`The scenario's own pool, ${delays(own)}.`];
  const ownToo = own === largest || own.delayedWrites === 0 ? '' : `, and the scenario's own, ${delays(own)}`;
  return [`Even the largest pool tried, ${delays(largest)}${ownToo}.`];
}

function formatSeconds(seconds: number): string {
  return formatDuration(seconds * 1000);
}

function formatMultiple(value: number, base: number): string {
  return base === 0 ? NONE : `${(value / base).toFixed(value < 10 * base ? 2 : 1)}x`;
}
