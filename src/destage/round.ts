/** Decides what one destage round holds, and which calls on the image carry it out. */
import { costBytes, endPosition, payloadPosition, type EntryKind, type LogRecord } from '../log/record.js';
import { ExtentMap, type StagedExtent } from '../util/extent-map.js';
import { MiB, pieces } from '../util/units.js';

export const DESTAGE_ORDERS = ['fifo', 'coalesce'] as const;
export type DestageOrder = (typeof DESTAGE_ORDERS)[number];

interface RoundLimits {
  /** The bytes that the rate allows now. If the first record has more, the round is empty. */
  readonly creditBytes: number;
  /** How much log the round may cover. The first record is taken whatever its size. */
  readonly spanBytes: number;
  /** The round ends before this record. */
  readonly endSequence?: number;
  /** The round also ends before the first record that the rewind window holds back. */
  readonly isHeldBack?: (record: LogRecord) => boolean;
}

/** One call on the image. */
export interface Operation {
  readonly kind: EntryKind;
  readonly offset: number;
  length: number;
  /** For a write: the runs of bytes that hold its data, in order. */
  readonly sources: { position: number; length: number }[];
}

/** Calls stay short, so that a slow datastore is seen to be making progress. */
const LONGEST_CALL_BYTES = { write: MiB, zero: 64 * MiB, trim: 64 * MiB };

/** Takes consecutive records from the front, within the limits. A round never crosses a barrier. */
export function chooseRecords(records: Iterable<LogRecord>, limits: RoundLimits): LogRecord[] {
  const chosen: LogRecord[] = [];
  let bytes = 0;
  for (const record of records) {
    const [first] = chosen;
    bytes += costBytes(record);
    if (bytes > limits.creditBytes) break;
    if (record.sequence >= (limits.endSequence ?? Infinity) || limits.isHeldBack?.(record)) break;
    if (first && record.sequence !== first.sequence + chosen.length) break;
    if (first && endPosition(record) - first.position > limits.spanBytes) break;
    if (first && record.barrier) break;
    chosen.push(record);
  }
  return chosen;
}

/**
 * Keeps only the last change to each byte, so no two operations overlap and all may be in flight at once. That is safe
 * because a round lies between two flushes, where a power cut may keep any write and lose any other.
 */
export function planOperations(records: readonly LogRecord[], order: DestageOrder): Operation[] {
  const latest = new ExtentMap();
  for (const record of records) {
    const start = payloadPosition(record);
    for (const { kind, offset, length, at } of record.entries) latest.set(kind, offset, length, start + at);
  }
  const extents = latest.find(0, Infinity);
  if (order === 'fifo') extents.sort((a, b) => a.address - b.address);
  return joinExtents(extents);
}

/** Joins the extents that follow each other on the disk into calls. The positions of their sources are their addresses. */
export function joinExtents(extents: readonly StagedExtent[], longestWriteBytes = Infinity): Operation[] {
  const longest = { ...LONGEST_CALL_BYTES, write: Math.min(LONGEST_CALL_BYTES.write, longestWriteBytes) };
  const operations: Operation[] = [];
  for (const { kind, address, ...extent } of extents) {
    for (const [offset, length] of pieces(extent.offset, extent.length, longest[kind])) {
      let last = operations.at(-1);
      if (last?.kind !== kind || last.offset + last.length !== offset || last.length + length > longest[kind]) {
        operations.push((last = { kind, offset, length: 0, sources: [] }));
      }
      last.length += length;
      if (kind === 'write') addSource(last, address + offset - extent.offset, length);
    }
  }
  return operations;
}

function addSource({ sources }: Operation, position: number, length: number): void {
  const last = sources.at(-1);
  if (last && last.position + last.length === position) last.length += length;
  else sources.push({ position, length });
}
