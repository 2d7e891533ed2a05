import type { DestageHook } from '../destage/hook.js';
import type { StagedDisk } from './staged-disk.js';

/**
 * Gives one guest's disks a common order, by commit time. A flush on one puts a barrier in the others' logs, with a time
 * after all that it covered. A barrier is destaged only once the others have destaged all that is older. That needs one
 * clock, so nothing is written or passed while one of the disks is not open here.
 */
export class ConsistencyGroup {
  private readonly members = new Map<StagedDisk, { hook: DestageHook; flushedSequence: number }>();
  private isComplete = false;

  private get disks(): StagedDisk[] {
    return [...this.members.keys()];
  }

  add(disk: StagedDisk): void {
    const hook = this.hookFor(disk);
    this.members.set(disk, { hook, flushedSequence: 0 });
    disk.destager.hooks.add(hook);
    disk.tie = this;
    disk.writer.isSuspended = !this.isComplete;
  }

  remove(disk: StagedDisk): void {
    disk.destager.hooks.delete(this.members.get(disk)!.hook);
    this.members.delete(disk);
    disk.tie = undefined;
    disk.writer.isSuspended = false;
  }

  /** Says whether the disks that were added are all that there are. */
  setComplete(isComplete: boolean): void {
    this.isComplete = isComplete;
    for (const [disk, member] of this.members) {
      // What each has flushed before may have gone unnoticed by the others.
      member.flushedSequence = 0;
      if (isComplete) this.flushed(disk);
      disk.writer.isSuspended = !isComplete;
      disk.destager.hurry();
    }
  }

  flushed(disk: StagedDisk): void {
    const member = this.members.get(disk)!;
    const { sequence, timeMs } = disk.log.end;
    if (member.flushedSequence === sequence) return;
    member.flushedSequence = sequence;
    for (const other of this.others(disk)) other.writer.barrier(timeMs + 1);
  }

  private others(disk: StagedDisk): StagedDisk[] {
    return this.disks.filter((other) => other !== disk);
  }

  private hookFor(disk: StagedDisk): DestageHook {
    const wakeOthers = (): void => this.others(disk).forEach((other) => other.destager.hurry());
    let lastSequence = 0;
    const hook = {
      progressAtMs: 0,
      isOutOfSpace: false as boolean,
      endOfRound: (first, isUrgent) => {
        if (first.sequence !== lastSequence) wakeOthers();
        lastSequence = first.sequence;
        hook.isOutOfSpace = false;
        if (!first.barrier) return Infinity;
        const behind = this.others(disk).filter(({ destager }) => destager.oldestDirtyTimeMs < first.timeMs);
        hook.isOutOfSpace = behind.some(({ destager }) => destager.isOutOfSpace);
        for (const { destager } of behind) {
          if (isUrgent) destager.drainUntil(first.timeMs);
          hook.progressAtMs = Math.max(hook.progressAtMs, destager.progressAtMs);
        }
        return this.isComplete && behind.length === 0 ? Infinity : first.sequence;
      },
      advanced: wakeOthers,
    } satisfies DestageHook;
    return hook;
  }
}
