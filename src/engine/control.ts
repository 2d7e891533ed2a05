/**
 * What the rest of Forebay can do with a disk that this process owns. Guests' requests go to `device`. Everything else
 * goes through `control`, which takes and returns only plain data, so that nothing outside the engine depends on the log
 * or the destager.
 */
import type { ClusterEntry } from '../catalog/catalog.js';
import type { SharedState } from '../catalog/record.js';
import type { CopyControl } from '../copy/control.js';
import type { BlockDevice } from '../io/block-device.js';
import type { Flow, FlowShare } from '../rate/flow.js';
import type { Load } from '../rate/governor.js';
import type { ReplicaControl } from '../replica/control.js';
import type { SnapshotControl } from '../snapshot/control.js';
import type { Scrubbed } from '../staging/scrub.js';
import type { DiskPolicy } from '../staging/staged-disk.js';
import type { DiskStatus } from '../staging/status.js';
import { ForebayError } from '../util/errors.js';
import type { ProgressListener } from '../util/progress.js';
import type { SettingsChange, StoredChange } from './settings.js';

/** This host no longer owns the disk, and the call stored nothing. So the command can go to the next owner as it is. */
export class ReplacedError extends ForebayError {}

/** What every open disk offers, whether it is held by a file lock (`forebay serve`) or by a lease (a cluster). */
export interface StagingControl {
  readonly name: string;
  /** The arguments that name this disk in a command, for messages that say what to run. */
  readonly commandArguments: string;
  /** The directory of the pool that its log was opened in. */
  readonly poolPath: string;
  /** True from the moment that closing begins. */
  readonly isClosed: boolean;
  /** Can still be called after the disk is closed, and then gives the final counters. */
  status(): DiskStatus;
  /** Destages all that is acknowledged now, and returns how many bytes that was. */
  drain(onProgress?: ProgressListener): Promise<number>;
  /** Fails the writes that are still waiting, and lets the one in flight end. Reads and destaging go on. */
  stopWriting(): Promise<void>;
  /** Ends the epoch without draining: what is staged stays in the pool. A second call waits for the first. */
  close(): Promise<void>;
}

/** The control of a cluster's disk. */
export interface DiskControl extends StagingControl {
  /** The catalog's entry as this host claimed it. Its epoch and its image stay the same for as long as the disk is open. */
  readonly entry: ClusterEntry;
  /** The same entry, with the replicas of the log as they are now. */
  readonly latest: ClusterEntry;
  /** The stored settings that the disk follows now. */
  readonly settings: SharedState;
  /** What those settings come to. For example, a disk that is short of a replica writes through. */
  readonly policy: DiskPolicy;
  /** The datastore of the image, or of its first part if it spans several. */
  readonly datastore: string;
  readonly datastores: readonly string[];
  /** The pools that hold its log now. */
  readonly pools: readonly string[];
  /** The other disks of its VM that are not open on this host. Its writes wait until there is none. */
  readonly waitsFor: readonly string[];
  /** True once the disk is being handed over or closed. A command that failed should then go to the next owner. */
  readonly isDestagingStopped: boolean;
  /** For how long destaging has had work and made no progress. */
  readonly stalledMs: number;
  /** The disk has had nothing to do for a while. It has one flow, with nothing dirty, and stays so until it is woken. */
  readonly isResting: boolean;
  readonly snapshots: SnapshotControl;
  readonly copies: CopyControl;
  readonly replicas: ReplicaControl;

  /** Lets the disk begin to rest if it has been idle for long enough. The host calls this several times a second. */
  restIfIdle(): void;
  /** Tells the disk that its image has taken a part of a round that an earlier owner delegated to this host. */
  noteProgress(): void;
  load(): Load;
  /** The disk's own destaging, followed by its background work on datastores. */
  flows(): Flow[];
  /** Gives a share to each flow that the last call of `flows` returned, in the same order. */
  allow(shares: readonly FlowShare[]): void;
  /** Reads all that is staged, and checks its checksums. */
  scrub(): Promise<Scrubbed>;
  /** Fails unless this host still holds the disk's lease. */
  confirmOwnership(): Promise<void>;
  /** Stores a change of settings, which the disk follows from then on. It may fail with a `ReplacedError`. */
  changeSettings(change: SettingsChange): Promise<StoredChange>;
  undoSettings(stored: StoredChange): Promise<void>;
  /** Waits until a switch to write-through has caught up with the log, and stores that the switch is complete. */
  finishSwitch(): Promise<void>;
  /** Refuses a resize for every reason that can be foreseen. Otherwise it returns the image's present size. */
  checkResize(sizeBytes: number): Promise<number>;
  /** Grows the image. The disk has the new size once it has been opened again. */
  growImage(fromBytes: number, toBytes: number): Promise<void>;
  /** Lets the round that is under way end and starts no other, so that the next owner can preload the log. */
  stopDestaging(): Promise<void>;
  /** @param nextHost the host that the catalog then names as the owner. Without one, any host may take the disk. */
  close(nextHost?: string | null): Promise<void>;
}

/** The control of the one disk of `forebay serve`, `forebay recover` or the library. */
export interface StandaloneControl extends StagingControl {
  /** The space that the read cache takes. */
  readonly cacheBytes: number;
  /** Whether the pool is on the same device as the image, where staging cannot make anything faster. */
  sharesDeviceWithPool(): Promise<boolean>;
  /**
   * Drains the disk for a stop while its clients are still served, and returns the bytes drained. Writes that come through
   * `attach` are slowed so that the backlog shrinks, and at the end they are held for good.
   */
  drainWhileServing(onProgress: ProgressListener): Promise<number>;
  /** Holds all further writes that come through `attach`, and drops the connections of those that are waiting. */
  dropHeldWrites(): void;
}

/** One stretch of this process's ownership of a disk, which is one epoch of its log. */
export interface OwnedDisk<Control extends StagingControl = DiskControl> {
  readonly device: BlockDevice;
  readonly control: Control;
}
