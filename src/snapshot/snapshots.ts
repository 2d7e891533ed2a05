/**
 * The snapshots of one disk that this host owns. A snapshot is a position in the disk's log, so taking one copies
 * nothing. Its life, file by file:
 *
 * 1. `scheduler/snapshot-groups.ts` leads the command, and reaches this disk through `control.ts`.
 * 2. `creation.ts` marks the position and stores it in the catalog (`stored-history.ts`). The snapshot is `staged`.
 * 3. `hook.ts` ends a destage round at that position. The image now equals the snapshot, which `states.ts` stores as
 *    `destaged`.
 * 4. Before each later round, `difference-chain.ts` saves the blocks that the round will overwrite. Until the next
 *    snapshot, they go to this snapshot's difference file (`difference-file.ts`).
 * 5. `views.ts` reads the snapshot, by laying those files over the image. `deletion.ts` deletes it.
 */
import type { ClusterEntry } from '../catalog/catalog.js';
import type { RecordWriter } from '../catalog/record-writer.js';
import { changeSnapshots, isAttached, NO_HISTORY, type History, type MirrorCopy } from '../catalog/snapshots.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import { SpaceGate } from '../storage/space-gate.js';
import { roundDown } from '../util/units.js';
import { BackgroundWork, type DiskContext } from './background-work.js';
import { SnapshotControl } from './control.js';
import { SnapshotCreation } from './creation.js';
import { SnapshotDeletion } from './deletion.js';
import { DifferenceChain } from './difference-chain.js';
import { differenceDirectory } from './difference-paths.js';
import { SnapshotHook } from './hook.js';
import { Past } from './past.js';
import { SnapshotStates } from './states.js';
import { StoredHistory } from './stored-history.js';
import { SnapshotViews } from './views.js';

/** `env` is the disk's own, so that a bug in a task halts only this disk. Its files must reach the datastores. */
type Given = Omit<DiskContext, 'entry' | 'history' | 'work'>;

/** Builds the parts. The engine uses `control`, `hook` and the methods, and `src/copy` builds on the other parts. */
export class Snapshots {
  readonly control: SnapshotControl;
  readonly hook: SnapshotHook;
  readonly context: DiskContext;
  readonly chain: DifferenceChain;
  readonly states: SnapshotStates;
  readonly past: Past;
  readonly creation: SnapshotCreation;
  readonly views: SnapshotViews;
  readonly deletion: SnapshotDeletion;

  constructor(given: Given, record: RecordWriter<ClusterEntry>) {
    const { disk, env, images, storage } = given;
    const entry = record.first;
    const { image } = disk.parts;
    const { lease } = disk.log;
    const history = new StoredHistory(env, record, lease, fitToDisk(entry.record.shared.history ?? NO_HISTORY, disk));
    const stored = { ...given, entry, history };
    const context = (this.context = { ...stored, work: new BackgroundWork(stored) });
    const chain = (this.chain = new DifferenceChain(images, entry, image, lease, () => history.current.snapshots));
    const states = (this.states = new SnapshotStates({ ...context, chain }));
    const past = (this.past = new Past(context));
    const directory = differenceDirectory(storage, entry, image);
    const creation = (this.creation = new SnapshotCreation({ ...context, states, past }, directory));
    const views = (this.views = new SnapshotViews({ ...context, chain }));
    const deletion = (this.deletion = new SnapshotDeletion({ ...context, chain, states }));
    this.hook = new SnapshotHook({ ...context, chain, creation, states, spaceGate: new SpaceGate(context) });
    this.control = new SnapshotControl({ ...context, files: chain.files, states, past, creation, views, deletion });
  }

  /**
   * Must be called before the disk takes a write. If the log has lost its last record to damage, the next write gets
   * that record's number. A snapshot whose stored position lies beyond that number would then include the new write.
   */
  async storeMovedPositions(): Promise<void> {
    const { disk, entry, history } = this.context;
    const stored = entry.record.shared.history?.snapshots ?? [];
    if (stored.some(({ state, sequence }) => state === 'staged' && sequence > disk.log.nextSequence))
      await history.change((now) => ({ ...now }));
  }

  /** Starts the background work on snapshots and on copies. Until then, only the hooks do anything. */
  start(): void {
    this.context.work.tasks.start();
  }

  /** Starts only the task that a drain needs: destaging waits at a mirror's split until that has been decided. */
  startDeciding(): void {
    this.states.task.start();
  }

  /** From this call on, no change to the history is stored and no task begins a step. */
  stop(): void {
    this.context.history.close();
    this.context.work.stop();
  }

  /** Resolves once no more calls are made to the disk's image or its difference files. */
  close(): Promise<void> {
    this.stop();
    this.creation.close();
    this.views.close();
    return this.chain.files.close();
  }
}

/** Since the history was stored, the disk may have grown, and its log may have lost its last record to damage. */
function fitToDisk(history: History, { log, sizeBytes }: StagedDisk): History {
  const grown = (mirror: MirrorCopy): MirrorCopy => {
    if (!isAttached(mirror) || mirror.until || mirror.sizeBytes >= sizeBytes) return mirror;
    const copiedBytes = roundDown(mirror.copiedBytes, BLOCK_BYTES);
    return { ...mirror, state: 'copying', sizeBytes, copiedBytes };
  };
  const withinLog = changeSnapshots(history, (it) => ({ sequence: Math.min(it.sequence, log.nextSequence) }));
  return { ...withinLog, mirrors: history.mirrors.map(grown) };
}
