/** Which moments of the past a disk's log still holds, and where. Times are by the owner's clock as it is now. */
import type { Fall } from '../staging/backlog.js';
import { dateOf } from '../log/record.js';
import { CLOCK_TOLERANCE_MS } from '../log/timeline.js';
import { refusal } from '../util/refusal.js';
import type { SnapshotManager } from './manager.js';

/** A place in the log, and when the last record before it was committed. */
export interface Position {
  sequence: number;
  writtenMs: number | undefined;
}

export class Past {
  constructor(private readonly keeper: SnapshotManager) {}

  /** The earliest moment that can still be had. */
  get reachMs(): number {
    const { issued, timeline } = this.keeper.disk.log;
    const { createdMs = 0 } = this.keeper.entry.record.shared;
    const issuedMs = timeline.timeOf(issued.mark.sequence - 1, issued.mark.timeMs);
    return Math.max(issuedMs, this.trustedFromMs, createdMs <= timeline.openedMs ? createdMs : 0);
  }

  /** Refuses a time that is known to be out of reach without reading the log. */
  check(atMs: number): void {
    const { disk, history, host, name } = this.keeper;
    // Clocks differ, so a time that is only a little ahead is waited for.
    const latestMs = host.env.clock.wallMs() + CLOCK_TOLERANCE_MS;
    if (atMs > latestMs)
      throw refusal(`${spelt(atMs)} has not come yet on host ${host.id}`, 'Name a time that has passed');
    // One that ends in the future was dated by a wrong clock. `find` or `trustedFromMs` keeps snapshots out of it.
    const restore = history.current.restores?.find(
      ({ fromMs, untilMs }) => fromMs <= atMs && atMs < untilMs && untilMs <= latestMs,
    );
    if (restore)
      throw refusal(
        `disk ${name} was being restored from ${spelt(restore.fromMs)} to ${spelt(restore.untilMs)}`,
        'Name a time before or after that',
      );
    const { reachMs } = this;
    if (atMs < reachMs)
      throw refusal(
        `disk ${name} reaches back to ${spelt(reachMs)}, and not to ${spelt(atMs)}`,
        reachMs === this.trustedFromMs
          ? 'Its earlier writes were dated by a clock that differed from the present one. Name that time or a later one'
          : `Name that time or a later one. To keep more of the past: forebay disk set ${name} --rewind-window 30m`,
      );
    const issued = disk.log.issued.mark;
    this.checkNotJumpedOver(issued.sequence - 1, issued.timeMs, atMs);
  }

  /** Moves a position from the log's end back to a time. Destaging stands still at it while the log is searched. */
  async find(position: Position, atMs: number): Promise<void> {
    const { disk, name, restoration } = this.keeper;
    const { timeline } = disk.log;
    const end = position.sequence;
    const issued = disk.log.issued.mark;
    const fall = disk.parts.backlog.inherited.falls.at(-1);
    position.sequence = issued.sequence;
    await disk.log.visitDirty(end, (_, record) => {
      const { sequence } = record;
      const dateMs = fall && sequence < fall.sequence ? Math.min(dateOf(record), this.capOf(fall)) : dateOf(record);
      const timeMs = timeline.timeOf(sequence, dateMs);
      if (timeMs > atMs && sequence >= issued.sequence) return false;
      this.checkNotJumpedOver(sequence, dateMs, atMs);
      position.sequence = Math.max(sequence + 1, position.sequence);
      position.writtenMs = timeMs;
      return true;
    });
    if ((position.writtenMs ?? 0) > atMs)
      position.writtenMs = issued.sequence > 1 ? timeline.timeOf(issued.sequence - 1, issued.timeMs) : undefined;
    if (restoration.isHalfRestoredAt(position.sequence))
      throw refusal(`disk ${name} was being restored at ${spelt(atMs)}`, 'Name a time before or after that');
  }

  /**
   * Nothing says how wrong the clock of an earlier owner was. So where the inherited dates show that one was wrong, the
   * past begins after the records that it dated.
   */
  private get trustedFromMs(): number {
    const { log, parts } = this.keeper.disk;
    const { inherited, openedMs } = log.timeline;
    const { last, falls } = parts.backlog.inherited;
    // An idle owner moves the log's end on with its clock.
    const lastShownMs = last && last.timeMs >= inherited.timeMs ? dateOf(last) : inherited.timeMs;
    if (lastShownMs > openedMs + CLOCK_TOLERANCE_MS) return openedMs;
    return falls.reduce((latestMs, fall) => Math.max(latestMs, this.capOf(fall)), 0);
  }

  /** The time by which all records before a fall were committed. Either date may be the wrong one, unless it is ahead. */
  private capOf({ fromMs, toMs }: Fall): number {
    const { openedMs } = this.keeper.disk.log.timeline;
    return Math.min(fromMs > openedMs + CLOCK_TOLERANCE_MS ? toMs : fromMs, openedMs);
  }

  private checkNotJumpedOver(sequence: number, dateMs: number, atMs: number): void {
    const { disk, host, name } = this.keeper;
    const fromMs = disk.log.timeline.jumpedFromMs(sequence, dateMs, atMs);
    if (fromMs === undefined) return;
    throw refusal(
      `the clock of host ${host.id} jumped from ${spelt(fromMs)} over ${spelt(atMs)}, so it is not known which writes to disk ${name} came before that`,
      'Name a time after the jump, or one before it as the clock showed it then',
    );
  }
}

function spelt(timeMs: number): string {
  return new Date(timeMs).toISOString();
}
