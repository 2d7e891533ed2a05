/**
 * The two ways out for a disk whose log cannot be destaged. The caller holds the disk's lock, or has claimed the disk and
 * fenced its earlier owners.
 */
import { isOnHosts, staleWithLog } from '../catalog/host-pools.js';
import type { RecordWriter } from '../catalog/record-writer.js';
import { withoutLog, type Snapshot } from '../catalog/snapshots.js';
import type { JournalPlace } from '../destage/journal.js';
import type { BlockDevice } from '../io/block-device.js';
import type { Environment } from '../io/environment.js';
import { forgetIssued } from '../log/issued.js';
import type { StoredLog } from '../log/layout.js';
import { refuseNewerLog } from '../log/newer.js';
import { ignore } from '../util/errors.js';
import type { Range } from '../util/range-set.js';
import { checkImage } from './image-check.js';
import { inspectLog, readWhatIsWhole, type Loss } from './inspect.js';
import type { DiskLocation } from './location.js';
import { replayJournal, type Replayed, type WithImage } from './replay-journal.js';
import { refuseUnknownEpochs } from './unknown-epochs.js';

/** Copies the blocks that a record is about to overwrite into the disk's snapshots. One call may do only a part. */
interface SnapshotPreserver {
  preserve(sequence: number, changed: readonly Range[]): Promise<{ isDone: boolean }>;
}

export interface Salvaged {
  readonly savedBytes: number;
  readonly losses: readonly Loss[];
  /** Where the damaged log was put aside, if anything was lost. */
  readonly keptAt: string | undefined;
}

/**
 * Writes everything that is still whole to the image, in order, and leaves the disk with nothing staged.
 * @param preserver for a disk that has snapshots
 */
export async function salvage(
  env: Environment,
  location: DiskLocation,
  writer: RecordWriter,
  log: StoredLog,
  image: BlockDevice,
  journal: JournalPlace,
  preserver?: SnapshotPreserver,
): Promise<Salvaged> {
  const entry = writer.first;
  checkImage(location, entry.record, image);
  await refuseUnknownEpochs(env.files, location, entry, log.directory);
  await refuseNewerLog(env.files, log);
  const batch = await replayJournal(env, location, writer, journal, (work) => work(image));
  await forgetIssued(env, log);
  const losses: Loss[] = [];
  const snapshots = entry.record.shared?.history?.snapshots ?? [];
  let savedBytes = 0;
  let { sequence, timeMs } = entry.record.drainedEnd;
  for await (const found of inspectLog(env.files, log, false)) {
    if (found.kind === 'damage') losses.push(found);
    if (found.kind !== 'record') continue;
    const { segment, record } = found;
    sequence = record.sequence + 1;
    timeMs = record.timeMs;
    if (record.sequence < batch.endSequence) continue;
    if (record.barrier || snapshots.some((it) => it.sequence === record.sequence)) await image.flush();
    while (preserver && !(await preserver.preserve(record.sequence, record.entries)).isDone);
    for (const change of record.entries) {
      if (change.kind !== 'write') {
        await image[change.kind](change.offset, change.length);
        continue;
      }
      const lost = await readWhatIsWhole(segment, record, change, async (offset, data) => {
        await image.write(offset, data);
        savedBytes += data.length;
      });
      losses.push(...lost);
    }
  }
  await image.flush();
  await forgetLog(writer, { sequence, timeMs }, (it) => losses.every((loss) => it.sequence <= loss.sequence));

  // The catalog has forgotten the log, so a failure from here on must not keep the losses from being reported.
  if (losses.length === 0) {
    await env.files.remove(log.directory).catch(ignore);
    return { savedBytes, losses, keptAt: undefined };
  }
  const aside = `${log.directory}.damaged-${entry.record.epoch}`;
  const keptAt = await env.files.rename(log.directory, aside).then(
    () => aside,
    () => log.directory,
  );
  return { savedBytes, losses, keptAt };
}

/**
 * Gives up what is staged. The image stays as destaging left it, except that a batch which the journal commits is completed.
 * The log's files are removed only if `log` is given.
 */
export async function discardStaged(
  env: Environment,
  location: DiskLocation,
  writer: RecordWriter,
  log: StoredLog | undefined,
  journal: JournalPlace,
  withImage: WithImage,
): Promise<Replayed> {
  if (log) await refuseNewerLog(env.files, log);
  const batch = await replayJournal(env, location, writer, journal, withImage);
  await forgetLog(writer, writer.first.record.drainedEnd, () => false);
  if (log) await env.files.remove(log.directory).catch(ignore);
  return batch;
}

async function forgetLog(
  writer: RecordWriter,
  end: { sequence: number; timeMs: number },
  isWhole: (snapshot: Snapshot) => boolean,
): Promise<void> {
  const drainedEnd = { epoch: writer.epoch, segment: 0, sequence: end.sequence, timeMs: end.timeMs };
  await writer.change((record) => {
    const { shared } = record;
    const history = shared?.history && withoutLog(shared.history, isWhole);
    // A standalone disk forgets its image's identity, and so accepts whatever device it is given next.
    const imageIdentities = shared && record.imageIdentities;
    // Another host is often out of reach now. Unless its replica is listed, nothing would ever free that space.
    const stale = shared && isOnHosts(shared) ? { stale: staleWithLog(record, shared) } : {};
    return { imageIdentities, owner: null, epochs: [], drainedEnd, shared: shared && { ...shared, history, ...stale } };
  });
}
