/**
 * What `snapshot list` and `mirror list` print. A survey returns what could be read and names the rest, while a list is
 * complete or fails. Both cover all disks if none is named.
 */
import type { MirrorReport, MirrorSurvey, OwnHistory, SnapshotReport, SnapshotSurvey } from '../../api/results.js';
import { NO_HISTORY } from '../../catalog/snapshots.js';
import type { HostDisks } from '../../host/host-disks.js';
import { describeSnapshot } from '../../scheduler/snapshot-groups.js';
import { withoutUndecided } from '../../snapshot/group-decisions.js';
import { newestByDisk, takeInventory } from '../../storage/inventory.js';
import { failIfIncomplete, type Gaps, type Unread } from '../../storage/unread.js';
import { errorMessage, ForebayError } from '../../util/errors.js';
import type { AgentParts } from '../platform/parts.js';

type ListNeeds = Pick<AgentParts, 'env' | 'config' | 'storage' | 'peers'>;

/** An owner's answer to `findHistories`. It has the present sizes and progress, which the catalog may lack. */
export function ownHistories(disks: Pick<HostDisks, 'owned'>, names: readonly string[]): OwnHistory[] {
  const asked = disks.owned().filter(({ name }) => names.length === 0 || names.includes(name));
  return asked.map(({ name, owned }) => {
    const { copies, entry, snapshots } = owned!.control;
    const { mirrors, errors } = copies.mirrors.list();
    const history = { ...snapshots.history, snapshots: snapshots.list(), mirrors };
    return { disk: name, epoch: entry.record.epoch, history, errors };
  });
}

export async function surveySnapshots(needs: ListNeeds, disks: readonly string[]): Promise<SnapshotSurvey> {
  const { histories, unread, silentHosts } = await findHistories(needs, disks);
  const undecidable: Unread[] = [];
  const lists = histories.map(async ({ disk, history }) => {
    const snapshots = await withoutUndecided(needs.storage, history.snapshots).catch((error: unknown) => {
      undecidable.push({ kind: 'disk', name: disk, cause: errorMessage(error) });
      return history.snapshots.filter((it) => !it.isPending);
    });
    return snapshots.map((it) => describeSnapshot(disk, it));
  });
  const snapshots = (await Promise.all(lists)).flat();
  return { snapshots, unread: [...unread, ...undecidable], silentHosts };
}

export async function surveyMirrors(needs: ListNeeds, disks: readonly string[]): Promise<MirrorSurvey> {
  const { histories, ...gaps } = await findHistories(needs, disks);
  return { mirrors: histories.flatMap(describeMirrors), ...gaps };
}

export async function listSnapshots(needs: ListNeeds, disks: readonly string[]): Promise<SnapshotReport[]> {
  const { snapshots, unread } = await surveySnapshots(needs, disks);
  failIfIncomplete(unread);
  return snapshots;
}

export async function listMirrors(needs: ListNeeds, disks: readonly string[]): Promise<MirrorReport[]> {
  const { mirrors, unread } = await surveyMirrors(needs, disks);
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

/** Asks the disks' owners, and falls back on the catalog for a disk whose owner does not answer. */
async function findHistories(needs: ListNeeds, disks: readonly string[]): Promise<Gaps & { histories: OwnHistory[] }> {
  const { entries, unread } = await takeInventory(needs, { disks: disks.length > 0 ? disks : undefined });
  const { answers, silent } = await needs.peers.poll((ask) => ask({ command: 'ownHistories', disks: [...disks] }));
  const byDisk = newestByDisk(answers, (it) => it.disk, entries);
  for (const { name: disk, record } of entries) {
    const stored = { disk, epoch: record.epoch, history: record.shared.history ?? NO_HISTORY, errors: {} };
    if (!byDisk.has(disk)) byDisk.set(disk, stored);
  }
  const unknown = disks.find((disk) => !byDisk.has(disk) && !unread.some(({ name }) => name === disk));
  if (unknown !== undefined) {
    throw new ForebayError(
      `cluster ${needs.config.cluster} has no disk named ${unknown}. List the disks with: forebay disk list`,
    );
  }
  const order = disks.length > 0 ? [...new Set(disks)] : [...byDisk.keys()].sort();
  const histories = order.flatMap((disk) => byDisk.get(disk) ?? []);
  return { histories, unread, silentHosts: silent.map(({ name }) => name).sort() };
}
