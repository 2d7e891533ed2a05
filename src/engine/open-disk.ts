/**
 * What all open disks have in common. The two kinds differ in how they keep other processes out: `LockedDisk` holds a file
 * lock, and `LeasedDisk` holds a lease that another host of its cluster can end.
 */
import type { DestageHook } from '../destage/hook.js';
import type { BlockDevice } from '../io/block-device.js';
import type { Environment } from '../io/environment.js';
import type { DiskLocation } from '../staging/location.js';
import { openDisk, type DiskOptions } from '../staging/open.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import type { DiskStatus } from '../staging/status.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError, ignore } from '../util/errors.js';
import { withLogFields } from '../util/logger.js';
import type { ProgressListener } from '../util/progress.js';
import { logBug } from '../util/task.js';
import { formatSize } from '../util/units.js';
import type { StagingControl } from './control.js';

const PROGRESS_EVERY_MS = 100;

/** Confines a bug to one disk. The disk's tasks and requests run in `env`, and the first bug in any halts the disk. */
export class DiskScope {
  readonly env: Environment;
  hasMetBug = false;
  private disk: OpenDisk | undefined;

  constructor(
    parent: Environment,
    readonly location: DiskLocation,
    private readonly onBug: (error: unknown) => void,
  ) {
    this.env = { ...withLogFields(parent, { disk: location.name }), onBug: (error) => this.halt(error) };
  }

  /**
   * Recovers the disk's log and begins a new epoch.
   * @param files the way to the log's pools
   * @param build makes the disk's control. It is called before destaging starts, since the control has the hooks.
   */
  async open<Disk extends OpenDisk>(
    files: Environment['files'],
    image: BlockDevice,
    options: DiskOptions,
    build: (staged: StagedDisk) => Disk,
  ): Promise<Disk> {
    const hooks = (staged: StagedDisk): readonly DestageHook[] => (this.disk = build(staged)).hooks;
    await openDisk({ ...this.env, files }, this.location, image, { ...options, hooks });
    // The lease's task starts before the disk is built, so a bug in that task may have found no disk to halt.
    if (this.hasMetBug) this.disk!.halt();
    return this.disk as Disk;
  }

  /** The last step of opening, so that nobody is given a disk that has halted already. */
  refuseIfHalted(): void {
    if (this.hasMetBug) throw new ForebayError(`a bug halted disk ${this.location.name} while it was being opened`);
  }

  private halt(error: unknown): void {
    const isFirst = !this.hasMetBug;
    this.hasMetBug = true;
    logBug(this.env.logger, error, 'halted the disk, whose acknowledged writes are safe');
    if (!isFirst) return;
    this.disk?.halt();
    this.onBug(error);
  }
}

export abstract class OpenDisk implements StagingControl {
  abstract readonly hooks: readonly DestageHook[];
  readonly name: string;
  readonly commandArguments: string;
  protected readonly env: Environment;
  private closing: Promise<void> | undefined;

  protected constructor(
    protected readonly scope: DiskScope,
    protected readonly staged: StagedDisk,
    readonly poolPath: string,
  ) {
    this.env = scope.env;
    this.name = scope.location.name;
    this.commandArguments = scope.location.commandArguments;
  }

  get device(): BlockDevice {
    return this.staged;
  }

  get isClosed(): boolean {
    return this.staged.isClosed;
  }

  status(): DiskStatus {
    return this.staged.status();
  }

  async drain(onProgress: ProgressListener = ignore): Promise<number> {
    const { dirtyBytes: totalBytes, destagedBytes: startBytes } = this.status();
    const { destager } = this.staged;
    const drained = this.staged.drain();
    try {
      do {
        onProgress({ doneBytes: Math.min(Math.floor(destager.doneBytes) - startBytes, totalBytes), totalBytes });
      } while (!(await finishesWithin(this.env.clock, PROGRESS_EVERY_MS, drained)));
    } catch (error) {
      throw new ForebayError(
        `disk ${this.name} could not be drained: ${errorMessage(error)}.\n` +
          `The log is kept: ${formatSize(this.status().dirtyBytes)} is still staged in ${this.poolPath}, and the ` +
          'image is incomplete without it.',
      );
    }
    onProgress({ doneBytes: totalBytes, totalBytes });
    return totalBytes;
  }

  stopWriting(): Promise<void> {
    return this.staged.writer.close();
  }

  close(): Promise<void> {
    return (this.closing ??= this.release(this.staged.close()).catch((error: unknown) => {
      if (!this.scope.hasMetBug) throw error;
    }));
  }

  /** Leaves storage as a kill would: the disk acknowledges nothing more, and its epoch stays open for the next opening. */
  halt(): void {
    void this.staged.halt();
    this.close().catch(ignore);
  }

  /** Gives up the image and whatever else is held for the disk, once `closingLog` has ended in either way. */
  protected abstract release(closingLog: Promise<void>): Promise<void>;
}
