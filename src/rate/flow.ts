/** What passes between a host's pacing and its disks: each flow reports its load, and is given its share of the plan. */
import type { Load } from './governor.js';
import type { Priority } from './priority.js';
import type { Allowance, Grant } from './share.js';

/** One stream of writes to datastores, as plain data: a disk's destaging, or background work such as filling a mirror. */
export interface Flow {
  readonly datastore: string;
  /** The pools that hold its log, which takes the same space in each. Background work has none. */
  readonly pools: readonly string[];
  /** For a log in host pools: the space that their hosts have granted it so far. Its own host then grants it none. */
  readonly grants?: readonly Grant[];
  readonly priority?: Priority;
  readonly load: Load;
  /** For a disk that spans datastores: the part of `load` that goes to each. */
  readonly spanLoads?: ReadonlyMap<string, Load>;
  /** How many more disks it stands for. All of them are resting, `load` is their sum, and the share is for each one. */
  readonly others?: number;
}

export interface FlowShare {
  /** The rate for each datastore that the flow writes to. */
  readonly allowances: ReadonlyMap<string, Allowance>;
  /** The space that its log may take, unless that is not known yet. */
  readonly grant: Grant | undefined;
}

/** Divides a spanned disk's load among its datastores, and combines their allowances. Both maps are by datastore. */
export interface Span {
  split(load: Load): ReadonlyMap<string, Load>;
  join(allowances: ReadonlyMap<string, Allowance>): Allowance;
}

/** The live object behind a flow. */
export interface PacedDisk extends Pick<Flow, 'datastore' | 'pools' | 'grants' | 'priority'> {
  readonly span?: Span;
  readonly disk: { load(): Load; allow(allowance: Allowance, grant?: Grant): void };
}

export function flowOf({ datastore, pools, grants, priority, span, disk }: PacedDisk): Flow {
  const load = disk.load();
  return { datastore, pools, grants, priority, load, spanLoads: span?.split(load) };
}

export function applyShare({ datastore, span, disk }: PacedDisk, { allowances, grant }: FlowShare): void {
  disk.allow(span ? span.join(allowances) : allowances.get(datastore)!, grant);
}
