/**
 * Keeps the images of one VM's disks consistent with each other, by giving their logs a common order.
 *
 * Suppose that a guest writes to its journal disk, flushes it, and then writes to its data disk. The data disk's image
 * must not get that second write before the journal disk's image has the first. So a flush of one disk puts a barrier in
 * the logs of the others, dated after everything that the flush covered. A barrier is destaged only once the other disks
 * have destaged all their older records.
 *
 * Commit times can be compared only if they come from one clock. So while one of the disks is not open on this host, the
 * others take no writes and pass no barrier.
 */
import type { DestageHook } from '../destage/hook.js';
import type { LogRecord } from '../log/record.js';
import { assert } from '../util/errors.js';
import type { StagedDisk } from './staged-disk.js';

export class ConsistencyGroup {
  readonly members = new Set<GroupMember>();
  isComplete = false;

  /** Says whether all of the VM's disks are members now. */
  setComplete(isComplete: boolean): void {
    this.isComplete = isComplete;
    for (const member of this.members) member.resynchronise();
  }
}

/** One disk's part in a consistency group. While the disk is in no group, this hook does nothing. */
export class GroupMember implements DestageHook {
  progressAtMs = 0;
  isOutOfSpace = false;
  private group: ConsistencyGroup | undefined;
  /** Where this disk's log ended at its last flush. */
  private flushedSequence = 0;
  /** The first record of the last round that the destager asked about. */
  private askedSequence = 0;

  constructor(private readonly disk: StagedDisk) {}

  private get others(): StagedDisk[] {
    return [...(this.group?.members ?? [])].filter((member) => member !== this).map(({ disk }) => disk);
  }

  join(group: ConsistencyGroup): void {
    assert(!this.group, 'a disk is in at most one consistency group');
    this.group = group;
    group.members.add(this);
    this.flushedSequence = this.askedSequence = this.progressAtMs = 0;
    this.disk.onFlush = () => this.flushed();
    this.disk.writer.isSuspended = !group.isComplete;
  }

  leave(): void {
    this.group?.members.delete(this);
    this.group = this.disk.onFlush = undefined;
    this.isOutOfSpace = this.disk.writer.isSuspended = false;
  }

  /** Called when the group has changed. A disk that has just joined has missed this one's flushes, so this repeats them. */
  resynchronise(): void {
    const { isComplete } = this.group!;
    this.flushedSequence = 0;
    if (isComplete) this.flushed();
    this.disk.writer.isSuspended = !isComplete;
    this.disk.destager.hurry();
  }

  endOfRound(first: LogRecord, isUrgent: boolean): number {
    if (!this.group) return Infinity;
    if (first.sequence !== this.askedSequence) this.advanced();
    this.askedSequence = first.sequence;
    this.isOutOfSpace = false;
    if (!first.barrier) return Infinity;
    const behind = this.others.filter(({ destager }) => destager.oldestDirtyTimeMs < first.timeMs);
    this.isOutOfSpace = behind.some(({ destager }) => destager.isOutOfSpace);
    for (const { destager } of behind) {
      if (isUrgent) destager.drainUntil(first.timeMs);
      this.progressAtMs = Math.max(this.progressAtMs, destager.progressAtMs);
    }
    return this.group.isComplete && behind.length === 0 ? Infinity : first.sequence;
  }

  /** Wakes the other disks, since one of them may be waiting at a barrier for this one. */
  advanced(): void {
    for (const { destager } of this.others) destager.hurry();
  }

  private flushed(): void {
    const { sequence, timeMs } = this.disk.log.end;
    if (this.flushedSequence === sequence) return;
    this.flushedSequence = sequence;
    for (const { writer } of this.others) writer.barrier(timeMs + 1);
  }
}
