import type { Command } from 'commander';
import type { StorageList, StorageReport } from '../api/results.js';
import { formatRate, formatSize } from '../util/units.js';
import { askCluster, type AskOptions } from './ask.js';
import { reportWithGaps } from './gaps.js';
import { asking } from './options.js';
import { formatTable, report } from './output.js';

const HEAD = ['SPEED', 'USED', 'STREAMS', 'DESIRED', 'CURRENT', 'RANK', 'STATE'];
const SOURCES = { configuration: 'set', probe: 'measured', maxRate: 'limit' };

export function addPool(program: Command): void {
  const group = program.command('pool').description("look at a cluster's pools and datastores, and empty a pool");
  asking(group.command('list'), 'forebay pool list', 'forebay pool list --json --admin unix:/run/forebay.admin')
    .description('list the pools and datastores with their speed, use and shares; the next disk goes to rank 1')
    .action(async (options: AskOptions) => {
      const { silentHosts, ...list } = await askCluster(options, { command: 'listStorage' });
      reportWithGaps(options, { silentHosts }, list, formatList(list));
    });
  asking(group.command('evacuate'), 'forebay pool evacuate ssd')
    .description("move every disk's log out of a pool while the guests run, each to the best other one")
    .argument('<name>', "the pool's name")
    .action(async (pool: string, options: AskOptions) => {
      const moved = await askCluster(options, { command: 'evacuatePool', pool });
      const lines = moved.map((move) => `Disk ${move.disk} has its log in ${move.pools.join(' and ')}.`);
      report(options, { moved }, [...lines, `Pool ${pool} holds no log.`].join('\n'));
    });
}

function formatList({ host, coordinator, pools, datastores }: StorageList): string {
  const notes = [
    ...pools.flatMap(({ name, problem }) => (problem ? `pool ${name}: ${problem}` : [])),
    ...datastores.flatMap(({ name, problem }) => (problem ? `datastore ${name}: ${problem}` : [])),
  ];
  for (const { name, forOthers } of pools) {
    if (!forOthers) continue;
    const held = `${forOthers.copies} ${forOthers.copies === 1 ? 'copy' : 'copies'} with ${formatSize(forOthers.bytes)}`;
    notes.push(`Pool ${name} is shown for host ${host}, where it holds ${held} for other hosts.`);
  }
  if (hasAmongSeveral(pools, lacksSpeed)) notes.push('While a pool has no speed, all count as equally fast.');
  if (hasAmongSeveral(datastores, lacksSpeed)) notes.push('While a datastore has no speed, all count as equally fast.');
  if ([pools, datastores].some((all) => hasAmongSeveral(all, ({ streams }) => streams === 0)))
    notes.push('While a candidate has no streams, ranks are drawn at random, weighted by desired share.');
  if (coordinator === null)
    notes.push(`There is no coordinator, so host ${host} may count only its own disks. Check Redis.`);
  return [
    formatTable([
      ['POOL', 'ZONE', ...HEAD],
      ...pools.map((it) => [it.name, it.local ? '(local)' : it.zone, ...cells(it)]),
    ]),
    formatTable([['DATASTORE', ...HEAD], ...datastores.map((it) => [it.name, ...cells(it)])]),
    ...(notes.length > 0 ? [notes.join('\n')] : []),
  ].join('\n\n');
}

function lacksSpeed({ speedFrom }: StorageReport): boolean {
  return speedFrom === null;
}

function hasAmongSeveral(all: readonly StorageReport[], test: (it: StorageReport) => boolean): boolean {
  const ranked = all.filter(({ rank }) => rank !== null);
  return ranked.length > 1 && ranked.some(test);
}

function cells(it: StorageReport): string[] {
  const percent = (value: number | null): string => (value === null ? '-' : `${value.toFixed(1)}%`);
  return [
    it.speedFrom === null ? '-' : `${formatRate(it.speedBytesPerSecond!)} (${SOURCES[it.speedFrom]})`,
    percent(it.usedPercent),
    String(it.streams),
    percent(it.desiredPercent),
    percent(it.currentPercent),
    String(it.rank ?? '-'),
    it.reachable === null ? 'no path' : !it.reachable ? 'unreachable' : it.full ? 'full' : 'reachable',
  ];
}
