/** What a rebuild of the catalog finds, for a cluster and for `forebay serve` alike. */
import { isOnHosts } from '../../catalog/host-pools.js';
import { lastBegunEpoch, mayHaveStagedWrites, type DiskRecord } from '../../catalog/record.js';
import type { Files } from '../../io/files.js';
import { findLaterEpoch } from '../../log/later-epochs.js';
import { epochName } from '../../log/layout.js';
import { logDirectory } from '../../log/pool.js';
import type { DiskLocation } from '../../staging/location.js';
import { unlessMissing } from '../../util/errors.js';

export interface RestoredDisk {
  readonly name: string;
  readonly image: string;
  readonly hasStagedWrites: boolean;
  readonly snapshots: number;
  /** The disk was removed after the outdated catalog was copied, so the rebuild removes it there too. */
  readonly removed: boolean;
}

/** Something that could not be restored, and what to do about it. `disk` is null where that is not known. */
export interface Problem {
  readonly disk: string | null;
  readonly problem: string;
}

/** What `forebay catalog rebuild --json` prints. Scripts rely on these names. */
export interface RebuildReport {
  readonly catalog: string;
  readonly restored: readonly RestoredDisk[];
  /** The disks whose records in the catalog need no repair. */
  readonly current: readonly string[];
  readonly problems: readonly Problem[];
  /** What the rebuild could not look at. Only a cluster with local pools has this. */
  readonly notes?: readonly string[];
}

/** Nothing is changed until `apply` is called. */
export interface Rebuild {
  readonly report: RebuildReport;
  apply(): Promise<void>;
}

export function describeRestored(name: string, record: DiskRecord): RestoredDisk {
  const { history, removed = false } = record.shared ?? {};
  const snapshots = history?.snapshots.filter((it) => !it.isDeleting).length ?? 0;
  return { name, image: record.image, hasStagedWrites: mayHaveStagedWrites(record), snapshots, removed };
}

/**
 * A record must not be restored if its log has a later epoch than the record knows. Returns that problem, if there is one.
 */
export async function findNewerLog(
  files: Files,
  logs: readonly { log: string; diskId: string }[],
  record: DiskRecord,
): Promise<string | undefined> {
  for (const { log } of logs.filter(({ diskId }) => diskId === record.id)) {
    const later = await findLaterEpoch(files, log, lastBegunEpoch(record));
    if (later === undefined) continue;
    return (
      `it is not restored, because ${later} holds newer writes than the catalog or any backup knows of. They are ` +
      `kept, and need the catalog that was in use last. To give them up, move ${log} away and run this again.`
    );
  }
  return undefined;
}

/**
 * Reports a record with staged writes of which no whole replica was found.
 * @param poolPaths where the record's pools are now, in their order, with `undefined` for one that is gone
 */
export async function findLogProblems(
  files: Files,
  location: DiskLocation,
  record: DiskRecord,
  poolPaths: readonly (string | undefined)[],
): Promise<Problem[]> {
  // Replicas on other hosts cannot be seen from here. The disk's next owner looks for them, and says so if they are gone.
  if (!mayHaveStagedWrites(record) || (record.shared && isOnHosts(record.shared))) return [];
  const lastEpoch = epochName(record.epochs.at(-1)!);
  for (const [at, { logId = record.logId, fromEpoch }] of record.pools.entries()) {
    const path = poolPaths[at];
    const names = path && (await unlessMissing(files.list(logDirectory(path, record.cluster, logId))));
    if (!fromEpoch && names?.includes(lastEpoch)) return [];
  }
  const problem =
    'its record is restored, but the log with its staged writes was not found, so it will not be served. Mount the ' +
    `pool that has it, or give those writes up with: forebay recover --discard-staged ${location.commandArguments}`;
  return [{ disk: location.name, problem }];
}
