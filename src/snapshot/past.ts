/**
 * Finds the position that a disk's log had at a past time, for `snapshot create --at`. That works only while no later
 * record can have reached the image, and only where the records' dates can be trusted. All times are by this owner's
 * wall clock as it is now: `log/timeline.ts` converts the dates from before a step of that clock.
 */
import { dateOf } from '../log/record.js';
import { CLOCK_TOLERANCE_MS } from '../log/timeline.js';
import type { Fall } from '../staging/backlog.js';
import { refusal } from '../util/refusal.js';
import type { DiskContext } from './background-work.js';

/** A position in the log, and when the last record before it was committed. */
export interface Position {
  sequence: number;
  writtenMs: number | undefined;
}

export class Past {
  /**
   * The stretches of the log that this owner's restores wrote. A position inside one shows a half-restored disk. The
   * history lists restores too, but only by their dates, which a step of the clock makes wrong.
   */
  private restores: { fromSequence: number; untilSequence: number }[] = [];

  constructor(private readonly needs: DiskContext) {}

  /** The earliest time of which a snapshot can still be taken. */
  get reachMs(): number {
    const { issued, timeline } = this.needs.disk.log;
    const { createdMs = 0 } = this.needs.entry.record.shared;
    const issuedMs = timeline.timeOf(issued.mark.sequence - 1, issued.mark.timeMs);
    return Math.max(issuedMs, this.trustedFromMs, createdMs <= timeline.openedMs ? createdMs : 0);
  }

  /** Notes that a restore has written the records from this one to the log's end. */
  noteRestore(fromSequence: number): void {
    const { issued, nextSequence } = this.needs.disk.log;
    const all = [...this.restores, { fromSequence, untilSequence: nextSequence }];
    this.restores = all.filter(({ untilSequence }) => untilSequence > issued.mark.sequence);
  }

  /** Refuses a time that is out of reach, as far as that can be told without reading the log. */
  check(atMs: number): void {
    const { config, disk, entry, env, history } = this.needs;
    const { name } = entry;
    // The clocks of hosts differ, so a time that is only a little ahead is accepted, and the caller waits for it.
    const latestMs = env.clock.wallMs() + CLOCK_TOLERANCE_MS;
    if (atMs > latestMs)
      throw refusal(`${formatTime(atMs)} has not come yet on host ${config.hostId}`, 'Name a time that has passed');
    // A restore that ends in the future was dated by a wrong clock. `find` or `trustedFromMs` refuses its true times.
    const restore = history.current.restores?.find(
      ({ fromMs, untilMs }) => fromMs <= atMs && atMs < untilMs && untilMs <= latestMs,
    );
    if (restore)
      throw refusal(
        `disk ${name} was being restored from ${formatTime(restore.fromMs)} to ${formatTime(restore.untilMs)}`,
        'Name a time before or after that',
      );
    const { reachMs } = this;
    if (atMs < reachMs)
      throw refusal(
        `disk ${name} reaches back to ${formatTime(reachMs)}, and not to ${formatTime(atMs)}`,
        reachMs === this.trustedFromMs
          ? 'Its earlier writes were dated by a clock that differed from the present one. Name that time or a later one'
          : `Name that time or a later one. To keep more of the past: forebay disk set ${name} --rewind-window 30m`,
      );
    const issued = disk.log.issued.mark;
    this.checkNotJumpedOver(issued.sequence - 1, issued.timeMs, atMs);
  }

  /**
   * Moves a position from the log's end back to a time. It changes the position in place, because that is the gate
   * which holds destaging back: the gate jumps to the first record that has not been issued, and follows the search
   * from there.
   */
  async find(position: Position, atMs: number): Promise<void> {
    const { disk, entry } = this.needs;
    const { timeline } = disk.log;
    const end = position.sequence;
    const issued = disk.log.issued.mark;
    const fall = disk.parts.backlog.inherited.falls.at(-1);
    position.sequence = issued.sequence;
    await disk.log.visitDirty(end, (_, record) => {
      const { sequence } = record;
      const dateMs =
        fall && sequence < fall.sequence ? Math.min(dateOf(record), this.latestTimeBefore(fall)) : dateOf(record);
      const timeMs = timeline.timeOf(sequence, dateMs);
      if (timeMs > atMs && sequence >= issued.sequence) return false;
      this.checkNotJumpedOver(sequence, dateMs, atMs);
      position.sequence = Math.max(sequence + 1, position.sequence);
      position.writtenMs = timeMs;
      return true;
    });
    if ((position.writtenMs ?? 0) > atMs)
      position.writtenMs = issued.sequence > 1 ? timeline.timeOf(issued.sequence - 1, issued.timeMs) : undefined;
    if (this.restores.some((it) => it.fromSequence < position.sequence && position.sequence < it.untilSequence))
      throw refusal(`disk ${entry.name} was being restored at ${formatTime(atMs)}`, 'Name a time before or after that');
  }

  /**
   * The dates that earlier owners left may show that one of their clocks was wrong: a date lies in the future, or a
   * record has an earlier date than the one before it (a fall). Nothing says by how much that clock was wrong, so only
   * the times after the records that it dated can be trusted.
   */
  private get trustedFromMs(): number {
    const { log, parts } = this.needs.disk;
    const { inherited, openedMs } = log.timeline;
    const { last, falls } = parts.backlog.inherited;
    // The time of the log's end can be later than its last record, because an idle owner keeps advancing it.
    const lastShownMs = last && last.timeMs >= inherited.timeMs ? dateOf(last) : inherited.timeMs;
    if (lastShownMs > openedMs + CLOCK_TOLERANCE_MS) return openedMs;
    return falls.reduce((latestMs, fall) => Math.max(latestMs, this.latestTimeBefore(fall)), 0);
  }

  /**
   * The time by which all records before a fall had certainly been committed. Either of the fall's two dates may be the
   * wrong one, so this takes the later date, unless that lies in the future.
   */
  private latestTimeBefore({ fromMs, toMs }: Fall): number {
    const { openedMs } = this.needs.disk.log.timeline;
    return Math.min(fromMs > openedMs + CLOCK_TOLERANCE_MS ? toMs : fromMs, openedMs);
  }

  private checkNotJumpedOver(sequence: number, dateMs: number, atMs: number): void {
    const { config, disk, entry } = this.needs;
    const fromMs = disk.log.timeline.jumpedFromMs(sequence, dateMs, atMs);
    if (fromMs === undefined) return;
    throw refusal(
      `the clock of host ${config.hostId} jumped from ${formatTime(fromMs)} over ${formatTime(atMs)}, so it is not known which writes to disk ${entry.name} came before that`,
      'Name a time after the jump, or one before it as the clock showed it then',
    );
  }
}

function formatTime(timeMs: number): string {
  return new Date(timeMs).toISOString();
}
