import type { DiskControl } from '../engine/control.js';
import type { Flow, FlowShare } from '../rate/flow.js';
import { sum } from '../rate/share.js';
import type { Clock } from '../util/clock.js';

/** A resting disk's average falls as its writes leave the window, and the space that it may keep changes with the plan. */
const VISIT_EVERY_MS = 2000;

type RestingDisk = Pick<DiskControl, 'flows' | 'allow'>;

/**
 * Stands in for a host's resting disks in its pacing. Those with the same datastore, pool and priority would all get the
 * same share, so they take part as one flow. The disks themselves are visited only now and then.
 */
export class RestingDisks {
  private disks: readonly RestingDisk[] = [];
  private groups: { flow: Flow; members: RestingDisk[] }[] = [];
  private visitedAtMs = -Infinity;
  private isVisiting = false;

  constructor(private readonly clock: Clock) {}

  /** Gives one flow for each group among the disks that are resting now. */
  flows(disks: readonly RestingDisk[]): Flow[] {
    const nowMs = this.clock.nowMs();
    const areSame = disks.length === this.disks.length && disks.every((disk, at) => disk === this.disks[at]);
    this.isVisiting = !areSame || nowMs - this.visitedAtMs >= VISIT_EVERY_MS;
    if (this.isVisiting) [this.disks, this.groups, this.visitedAtMs] = [disks, group(disks), nowMs];
    return this.groups.map(({ flow }) => flow);
  }

  /** Takes a share for each flow that the last call of `flows` returned, in the same order. */
  allow(shares: readonly FlowShare[]): void {
    if (!this.isVisiting) return;
    this.groups.forEach(({ members }, at) => {
      for (const disk of members) disk.allow([shares[at]!]);
    });
  }
}

function group(disks: readonly RestingDisk[]): { flow: Flow; members: RestingDisk[] }[] {
  const alike = new Map<string, { flows: Flow[]; members: RestingDisk[] }>();
  for (const disk of disks) {
    const flow = disk.flows()[0]!;
    const key = `${flow.datastore}/${flow.pools.join()}/${flow.priority}`;
    const found = alike.get(key) ?? { flows: [], members: [] };
    alike.set(key, found);
    found.flows.push(flow);
    found.members.push(disk);
  }
  return [...alike.values()].map(({ flows, members }) => {
    const averageBytesPerSecond = sum(flows, ({ load }) => load.averageBytesPerSecond);
    const load = { ...flows[0]!.load, averageBytesPerSecond, urgent: false };
    return { flow: { ...flows[0]!, load, others: flows.length - 1 }, members };
  });
}
