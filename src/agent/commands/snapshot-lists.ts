/** What `snapshot list` and `mirror list` print. Scripts rely on these names. */
import { changeSnapshots, NO_HISTORY } from '../../catalog/snapshots.js';
import type { History, MirrorCopy, Snapshot } from '../../catalog/snapshots.js';
import { errorMessage, ForebayError } from '../../util/errors.js';
import type { Priority } from '../../rate/priority.js';
import type { ClusterAgent } from '../agent.js';
import { newestByDisk, takeInventory } from '../../storage/inventory.js';
import { failIfIncomplete } from '../../storage/unread.js';
import type { Gaps, Unread } from '../../storage/unread.js';
import { withoutUndecided } from '../../snapshot/group-decisions.js';
import type { SnapshotManager } from '../../snapshot/manager.js';

export interface SnapshotReport {
  readonly id: string;
  readonly disk: string;
  readonly name: string;
  readonly export: string;
  readonly generation: number;
  readonly state: Snapshot['state'] | 'deleting';
  /** The moment that it shows. */
  readonly time: string;
  readonly usedBytes: number;
  readonly group: string | null;
  readonly schedule: string | null;
  // The disk's attributes at that moment.
  readonly sizeBytes: number;
  readonly priority: Priority;
  readonly labels: Record<string, string>;
  readonly created: string | null;
  readonly lastWritten: string | null;
}

export interface CutReport {
  readonly snapshots: SnapshotReport[];
  /** For a group that was cut by time: how far apart its hosts' clocks are. */
  readonly clockSkewMs: number | null;
}

export interface MirrorReport {
  readonly source: string;
  readonly name: string;
  /** Its name as a disk, once it is split. */
  readonly disk: string;
  readonly generation: number;
  readonly state: MirrorCopy['state'];
  readonly isClone: boolean;
  readonly datastore: string;
  readonly image: string;
  readonly copiedBytes: number;
  readonly sizeBytes: number;
  readonly error: string | null;
}

export interface SnapshotSurvey extends Gaps {
  readonly snapshots: SnapshotReport[];
}

export interface MirrorSurvey extends Gaps {
  readonly mirrors: MirrorReport[];
}

/** With the figures that the catalog gets only now and then. */
export interface OwnHistory {
  readonly disk: string;
  readonly epoch: number;
  readonly history: History;
  /** By the copy's id. */
  readonly errors: Record<string, string | undefined>;
}

export function describeSnapshot(disk: string, snapshot: Snapshot): SnapshotReport {
  const { id, name, generation, usedBytes, sizeBytes, priority, labels } = snapshot;
  const spelt = (timeMs: number | null): string | null => (timeMs === null ? null : new Date(timeMs).toISOString());
  return {
    ...{ id, disk, name, export: `${disk}@${name}`, generation },
    state: snapshot.isDeleting ? 'deleting' : snapshot.state,
    time: spelt(snapshot.timeMs)!,
    usedBytes,
    group: snapshot.group ?? null,
    schedule: snapshot.schedule ?? null,
    ...{ sizeBytes, priority, labels },
    created: spelt(snapshot.createdMs),
    lastWritten: spelt(snapshot.writtenMs),
  };
}

export function ownHistories(agent: ClusterAgent, disks: readonly string[]): OwnHistory[] {
  const asked = agent.ownDisks().filter(({ name }) => disks.length === 0 || disks.includes(name));
  return asked.map(({ owned }) => measure(owned!.keeper));
}

/** With no disks named, of all. */
export async function surveySnapshots(agent: ClusterAgent, disks: readonly string[]): Promise<SnapshotSurvey> {
  const { histories, unread, silentHosts } = await findHistories(agent, disks);
  const undecidable: Unread[] = [];
  const lists = histories.map(async ({ disk, history }) => {
    const snapshots = await withoutUndecided(agent.host.storage, history.snapshots).catch((error: unknown) => {
      undecidable.push({ kind: 'disk', name: disk, cause: errorMessage(error) });
      return history.snapshots.filter((it) => !it.isPending);
    });
    return snapshots.map((it) => describeSnapshot(disk, it));
  });
  const snapshots = (await Promise.all(lists)).flat();
  return { snapshots, unread: [...unread, ...undecidable], silentHosts };
}

export async function surveyMirrors(agent: ClusterAgent, disks: readonly string[]): Promise<MirrorSurvey> {
  const { histories, ...gaps } = await findHistories(agent, disks);
  return { mirrors: histories.flatMap(describeMirrors), ...gaps };
}

/** Gives all of them, or fails. */
export async function listSnapshots(agent: ClusterAgent, disks: readonly string[]): Promise<SnapshotReport[]> {
  const { snapshots, unread } = await surveySnapshots(agent, disks);
  failIfIncomplete(unread);
  return snapshots;
}

/** Gives all of them, or fails. */
export async function listMirrors(agent: ClusterAgent, disks: readonly string[]): Promise<MirrorReport[]> {
  const { mirrors, unread } = await surveyMirrors(agent, disks);
  failIfIncomplete(unread);
  return mirrors;
}

function describeMirrors({ disk: source, history, errors }: OwnHistory): MirrorReport[] {
  return history.mirrors
    .filter((it) => !it.move)
    .map(({ id, name, disk, generation, state, until, isClone = false, ...copy }) => ({
      ...{ source, name, disk, generation },
      state: state === 'current' && until ? 'splitting' : state,
      isClone,
      ...{ datastore: copy.datastore, image: copy.image, copiedBytes: copy.copiedBytes, sizeBytes: copy.sizeBytes },
      error: errors[id] ?? null,
    }));
}

export function measure({ entry, generations, history, pairs }: SnapshotManager): OwnHistory {
  const sized = changeSnapshots(history.current, (it) => ({
    usedBytes: generations.files.peek(it)?.usedBytes ?? it.usedBytes,
  }));
  const mirrors = sized.mirrors.map((it) => ({ ...it, copiedBytes: pairs.get(it.id)!.copiedBytes }));
  const errors = Object.fromEntries([...pairs].map(([id, { task }]) => [id, task.failure?.message]));
  return { disk: entry.name, epoch: entry.record.epoch, history: { ...sized, mirrors }, errors };
}

/** From the owners that answer, and else from the catalog. With no disks named, of all. */
async function findHistories(
  agent: ClusterAgent,
  disks: readonly string[],
): Promise<Gaps & { histories: OwnHistory[] }> {
  const { entries, unread } = await takeInventory(agent.host, { disks: disks.length > 0 ? disks : undefined });
  const { answers, silent } = await agent.peers.poll((ask) => ask({ command: 'ownHistories', disks: [...disks] }));
  const byDisk = newestByDisk(answers, (it) => it.disk, entries);
  for (const { name: disk, record } of entries) {
    const stored = { disk, epoch: record.epoch, history: record.shared.history ?? NO_HISTORY, errors: {} };
    if (!byDisk.has(disk)) byDisk.set(disk, stored);
  }
  const unknown = disks.find((disk) => !byDisk.has(disk) && !unread.some(({ name }) => name === disk));
  if (unknown !== undefined) {
    throw new ForebayError(
      `cluster ${agent.host.config.cluster} has no disk named ${unknown}. forebay disk list shows those there are.`,
    );
  }
  const order = disks.length > 0 ? [...new Set(disks)] : [...byDisk.keys()].sort();
  const histories = order.flatMap((disk) => byDisk.get(disk) ?? []);
  return { histories, unread, silentHosts: silent.map(({ name }) => name).sort() };
}
