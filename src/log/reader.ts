import { listIfAny, type Files } from '../io/files.js';
import { unlessMissing } from '../util/errors.js';
import { readContents } from './contents.js';
import {
  epochDirectory,
  FIRST_SEGMENT,
  segmentNumbers,
  segmentPath,
  START_OF_LOG,
  type Epoch,
  type Mark,
  type StoredLog,
} from './layout.js';
import { durableMark, endPosition, readDescriptions, type LogRecord } from './record.js';
import { readRegister, refuseNewerEpoch, registerPath } from './register.js';
import type { BestRead } from './repair.js';
import type { Contents, WantedRecords } from './scan.js';
import { Segment } from './segment.js';
import { judge } from './verdict.js';

export interface Damage {
  readonly path: string;
  /** The first record that is affected. */
  readonly sequence: number;
  readonly problem: string;
}

export type Finding =
  /** A segment with its dirty records. Whoever receives it closes its file. */
  | { readonly kind: 'segment'; readonly segment: Segment; readonly records: readonly LogRecord[] }
  | ({ readonly kind: 'damage' } & Damage)
  | { readonly kind: 'torn'; readonly path: string; readonly sequence: number }
  | { readonly kind: 'end'; readonly epoch: Epoch; readonly end: Mark };

interface Loaded extends Omit<Contents, 'descriptions'> {
  readonly segment: Segment;
  records: LogRecord[];
}

/** Marks never fall, so the newest header has the highest. It counts even if its own record is then dropped. */
function highestMark({ records, confirmedByBrokenHeader }: Loaded): number {
  const newest = records.at(-1);
  if (!newest) return 0;
  return confirmedByBrokenHeader ? newest.sequence + 1 : durableMark(newest);
}

/**
 * Reads a log from its checkpoint to its end, changing nothing. It reads descriptions, not payloads. It reports
 * damage and then carries on after it, but only a salvage may use what follows.
 */
export class LogReader {
  /** Known once the first finding has come. */
  checkpoint = START_OF_LOG;
  /** The records at the end that nothing confirms, and that were kept because the replicas have them whole between them. */
  readonly unconfirmed: LogRecord[] = [];
  /** The sequence number that the next record must have, unless damage has hidden where the log starts. */
  private expected: number | undefined;
  private timeMs = 0;
  /** Segments that were opened and not yet handed to the caller. */
  private readonly unclaimed = new Set<Segment>();

  /**
   * @param whileWritten the owner is running, so records beyond the head are left alone
   * @param reach `staged` reads a segment that has no summary only as far as `scan` needs to, and `all` reads all of it
   */
  constructor(
    private readonly files: Files,
    private readonly log: StoredLog,
    private readonly whileWritten = false,
    private readonly reach: 'all' | 'staged' = 'all',
  ) {}

  /** @param from the start of a segment after the checkpoint, for a caller that has already read all before it */
  async *read(from?: Mark): AsyncGenerator<Finding> {
    const latest = this.log.epochs.at(-1);
    if (!latest) return;
    if (!from) await refuseNewerEpoch(this.files, this.log, latest);
    const checkpoint = from ?? (await readRegister(this.files, this.log, latest, 'checkpoint'));
    if (typeof checkpoint !== 'string') {
      this.checkpoint = checkpoint;
      this.expected = checkpoint.sequence;
      this.timeMs = checkpoint.timeMs;
    } else {
      yield this.damage(registerPath(this.log, latest, 'checkpoint'), `the checkpoint ${checkpoint}`);
    }
    try {
      for (const epoch of this.log.epochs) if (epoch.number >= this.checkpoint.epoch) yield* this.readEpoch(epoch);
    } finally {
      for (const segment of this.unclaimed) await segment.file.close();
    }
  }

  private async *readEpoch(epoch: Epoch): AsyncGenerator<Finding> {
    const end = epoch.end ?? (await readRegister(this.files, this.log, epoch, 'head'));
    let head = typeof end === 'string' ? undefined : end;
    let first = epoch.number === this.checkpoint.epoch ? this.checkpoint.segment : FIRST_SEGMENT;
    const mayRunOn = !epoch.end && !this.whileWritten;
    if (typeof end === 'string') yield this.damage(registerPath(this.log, epoch, 'head'), `the mark of its end ${end}`);
    const limit = head?.sequence ?? Infinity;
    if (!head || this.checkpoint === START_OF_LOG) {
      const listed = await this.listLastRun(epoch);
      if (this.checkpoint === START_OF_LOG) first = listed.first;
      head ??= { ...START_OF_LOG, segment: listed.last };
    }

    // A record whose write failed was written again at the start of a later segment, with all that was in flight behind
    // it, and the later ones count. So a segment is held back until the next one that has any record has been seen.
    let held: Loaded[] = [];
    for (let number = first; number <= head.segment; number++) {
      // Beyond the head, only the last segment of an epoch that was never closed can hold anything acknowledged.
      const isTail = mayRunOn && number === head.segment;
      const wanted = { sequence: this.checkpoint.sequence, endSequence: limit, mayRunOn: isTail };
      const loaded = await this.load(epoch, number, this.reach === 'staged' ? wanted : undefined);
      if (typeof loaded === 'string') {
        yield* this.release(held.splice(0));
        yield this.damage(segmentPath(this.log, epoch, number), loaded);
        continue;
      }
      if (!isTail) loaded.records = loaded.records.filter((it) => it.sequence < limit);
      const next = loaded.records[0];
      if (next) {
        // The first writes to this segment may have failed too. All from the mark on were issued to it, found or not.
        if (held[0]) held[0].records = held[0].records.filter((it) => it.sequence < durableMark(next));
        yield* this.release(held);
        held = [];
      }
      held.push(loaded);
    }
    const last = held.at(-1);
    let confirmedEnd = head.sequence;
    let tail: Finding | undefined;
    if (mayRunOn && last?.segment.number === head.segment && !last.summarised) {
      confirmedEnd = Math.max(confirmedEnd, this.checkpoint.sequence, highestMark(last));
      tail = await this.judgeTail(last, confirmedEnd);
    }
    yield* this.release(held);
    if (tail) yield tail;

    const path = segmentPath(this.log, epoch, head.segment);
    const sequence = Math.max(this.expected ?? 0, confirmedEnd);
    yield* this.checkGap(path, sequence, false);
    this.timeMs = Math.max(this.timeMs, head.timeMs);
    yield { kind: 'end', epoch, end: { epoch: epoch.number, segment: head.segment, sequence, timeMs: this.timeMs } };
  }

  /** Returns what is wrong with the file, if anything is. */
  private async load(epoch: Epoch, number: number, wanted: WantedRecords | undefined): Promise<Loaded | string> {
    const file = await unlessMissing(this.files.open(segmentPath(this.log, epoch, number), 'read'));
    if (!file) return 'the segment is missing';
    const segment = new Segment(file, this.log, epoch, number);
    this.unclaimed.add(segment);
    const sizeBytes = await file.size();
    if (sizeBytes !== segment.sizeBytes) return `the segment has ${sizeBytes} bytes instead of ${segment.sizeBytes}`;
    const { descriptions, gaps, ...contents } = await readContents(segment, wanted);
    segment.gaps = gaps;
    return { segment, records: [...readDescriptions(descriptions, this.checkpoint.sequence)], ...contents };
  }

  /**
   * Decides on the records that may have been in flight, and drops the first torn one with all behind it. A confirmed
   * record with a damaged payload stays in the log: reads of it then fail, where dropping it would hide the loss.
   */
  private async judgeTail(last: Loaded, confirmedEnd: number): Promise<Finding | undefined> {
    const { segment, records, brokenHeader } = last;
    const { path } = segment;
    const newest = records.at(-1);
    const endSequence = Math.max(newest ? newest.sequence + 1 : 0, confirmedEnd);
    const problem = 'the end of the log cannot be read';
    if (last.unreadable) return { kind: 'damage', path, sequence: endSequence, problem };
    for (let sequence = confirmedEnd; ; sequence++) {
      const record = records.find((it) => it.sequence === sequence);
      const followed = sequence + 1 < endSequence || brokenHeader;
      let state: BestRead['state'] | 'absent' = 'absent';
      if (record) {
        state = (await segment.examine(record)).state;
        // A record that another replica lacks was never acknowledged, so it does not matter what its unreadable blocks hold.
        const isInOneReplica = segment.gaps.some((gap) => gap.record.position === record.position && gap.isReadable);
        if (state === 'unreadable' && isInOneReplica) state = 'broken';
      } else if (sequence < endSequence) {
        // A header that cannot be read must not pass for one that was never written.
        const before = records.findLast((it) => it.sequence < sequence);
        if (last.lastUnreadable >= (before ? endPosition(before) : 0)) state = 'unreadable';
      }
      if (state === 'unreadable') return { kind: 'damage', path, sequence, problem };
      const verdict = judge({ state, confirmed: false, followed });
      if (verdict !== 'keep') {
        last.records = records.filter((it) => it.sequence < sequence);
        return verdict === 'torn' ? { kind: 'torn', path, sequence } : undefined;
      }
      this.unconfirmed.push(record!);
    }
  }

  private *release(held: readonly Loaded[]): Generator<Finding> {
    for (const { segment, records } of held) {
      for (const record of records) {
        if (record.sequence !== this.expected) yield* this.checkGap(segment.path, record.sequence, true);
        this.expected = record.sequence + 1;
        this.timeMs = Math.max(this.timeMs, record.timeMs);
        segment.adopt(record);
      }
      this.unclaimed.delete(segment);
      yield { kind: 'segment', segment, records };
    }
  }

  /** Reports the records that should have come before `sequence`, all of which are confirmed. */
  private *checkGap(path: string, sequence: number, followed: boolean): Generator<Finding> {
    const from = this.expected ?? sequence;
    if (from !== sequence && judge({ state: 'absent', confirmed: true, followed }) === 'damage') {
      const which = from === sequence - 1 ? `record ${from} is` : `records ${from} to ${sequence - 1} are`;
      yield this.damage(path, `${which} missing or unreadable`);
    }
    if (this.expected !== undefined) this.expected = sequence;
  }

  /**
   * Finds the segments of a log that has lost a register, from the directory. It takes only the last run of consecutive
   * numbers: files before a gap are spent, and replaying them would put old data over newer data in the image.
   */
  private async listLastRun(epoch: Epoch): Promise<{ first: number; last: number }> {
    const numbers = segmentNumbers(await listIfAny(this.files, epochDirectory(this.log, epoch)));
    const first = numbers.findLast((number, index) => numbers[index - 1] !== number - 1);
    return { first: first ?? Infinity, last: numbers.at(-1) ?? 0 };
  }

  private damage(path: string, problem: string): Finding {
    return { kind: 'damage', path, sequence: this.expected ?? 0, problem };
  }
}
