/** Finds the records of a segment that has no summary, by their headers. */
import { withAligned } from '../io/buffers.js';
import { BLOCK_BYTES, type PoolFile } from '../io/files.js';
import { FIRST_FORMAT_VERSION } from '../util/format.js';
import { KiB, MiB } from '../util/units.js';
import { begunVersion, FrameKind, openFrame, refuseNewerFrame } from './frame.js';
import { readWhatIsReadable } from './readable.js';
import {
  endPosition,
  recordBytes,
  headerBytes,
  largestPayloadBytes,
  MOST_ENTRIES,
  MOST_PAYLOAD_BYTES,
  readDescriptions,
  type LogRecord,
} from './record.js';

export interface SegmentFile {
  readonly file: PoolFile;
  readonly path: string;
  readonly sizeBytes: number;
  readonly stamp: Buffer;
}

export interface Contents {
  /** The descriptions of the records that were found, end to end. Without a summary, any record may be missing. */
  readonly descriptions: Buffer;
  readonly summarised: boolean;
  /** Something after the last record began as a header and is not a whole one. */
  readonly brokenHeader: boolean;
  /** Such a header has version 1, so it was issued with no other in flight, and all the records found were durable. */
  readonly confirmedByBrokenHeader: boolean;
  /** The position of the last block that could not be read, or -1. */
  readonly lastUnreadable: number;
  /** A block after the last record could not be read, so nobody knows whether there are more. */
  readonly unreadable: boolean;
}

/** The records that a reader needs, and knows to have been acknowledged. Some may be in other segments. */
export interface WantedRecords {
  readonly sequence: number;
  readonly endSequence: number;
  /** The segment was being written when its owner died, so records that were not yet confirmed may follow. */
  readonly mayRunOn?: boolean;
}

const LARGEST_HEADER_BYTES = headerBytes(MOST_ENTRIES, MOST_PAYLOAD_BYTES / BLOCK_BYTES);
/** A header and one block of payload. */
const SMALLEST_RECORD_BYTES = 2 * BLOCK_BYTES;
/** Reads start small, and double for as long as the scan goes on without a jump. */
const WINDOW_BYTES = { least: 64 * KiB, most: MiB };

/**
 * Looks at every block that no record accounts for, so that records behind a damaged one are found too.
 *
 * With `wanted`, it jumps over earlier records and stops after the last wanted one. If the log may run on, it first
 * looks one largest record further: a record whose header was destroyed may have others behind it, and the next
 * header lies within that distance. Any sign of a write or a fault there makes it read the rest of the segment, as does
 * a missing last record.
 */
export async function scan(segment: SegmentFile, wanted?: WantedRecords): Promise<Contents> {
  const { file, path, sizeBytes, stamp } = segment;
  const found: Buffer[] = [];
  let brokenHeader = false;
  let confirmedByBrokenHeader = false;
  let lastUnreadable = -1;
  let recordsEnd = 0;
  let scanEnd = sizeBytes;
  let windowBytes = WINDOW_BYTES.least;
  for (let position = 0; position < scanEnd;) {
    const start = position;
    const end = Math.min(start + windowBytes, scanEnd + LARGEST_HEADER_BYTES, sizeBytes);
    await withAligned(end - start, async (window) => {
      lastUnreadable = Math.max(lastUnreadable, await readWhatIsReadable(file, window, start));
      // A header that begins near the end of the window may reach beyond it, so the next window starts there.
      while (position < Math.min(scanEnd, end === sizeBytes ? end : end - LARGEST_HEADER_BYTES + BLOCK_BYTES)) {
        const body = openFrame(window, position - start, FrameKind.record, stamp);
        const [record] = body ? readDescriptions(body) : [];
        if (body && record?.position === position && endPosition(record) <= sizeBytes) {
          found.push(Buffer.from(body));
          brokenHeader = confirmedByBrokenHeader = false;
          recordsEnd = endPosition(record);
          position = recordsEnd + skippableBytes(record, wanted);
          scanEnd = Math.min(recordsEnd + bytesToSearchAfter(record, sizeBytes, wanted), sizeBytes);
        } else {
          refuseNewerFrame(path, window, position - start, stamp);
          const version = begunVersion(window, position - start, FrameKind.record, stamp);
          brokenHeader ||= version > 0;
          confirmedByBrokenHeader ||= version === FIRST_FORMAT_VERSION;
          position += BLOCK_BYTES;
        }
      }
    });
    if (wanted?.mayRunOn && (brokenHeader || lastUnreadable >= recordsEnd)) scanEnd = sizeBytes;
    const hasJumped = position > end + WINDOW_BYTES.least;
    windowBytes = hasJumped ? WINDOW_BYTES.least : Math.min(2 * windowBytes, WINDOW_BYTES.most);
  }
  return {
    descriptions: Buffer.concat(found),
    summarised: false,
    brokenHeader,
    confirmedByBrokenHeader,
    lastUnreadable,
    unreadable: lastUnreadable >= recordsEnd,
  };
}

/**
 * How many bytes after a record are sure to hold only unwanted records, even if all of those have the smallest size. The
 * last unwanted record is not skipped, since it shows where the log ends if nothing is staged.
 */
function skippableBytes(record: LogRecord, wanted: WantedRecords | undefined): number {
  if (!wanted) return 0;
  const bytes = (Math.min(wanted.sequence, wanted.endSequence) - record.sequence - 2) * SMALLEST_RECORD_BYTES;
  // A jump may land in a payload, which must then be read to its end. Among large records, that costs more than it saves.
  return bytes > recordBytes(record) ? bytes : 0;
}

function bytesToSearchAfter(record: LogRecord, segmentBytes: number, wanted: WantedRecords | undefined): number {
  if (!wanted || record.sequence + 1 < wanted.endSequence) return Infinity;
  if (!wanted.mayRunOn) return 0;
  // Records that were never confirmed show that the owner died while it was writing. Nothing says how far it got.
  if (record.sequence >= wanted.endSequence) return Infinity;
  return LARGEST_HEADER_BYTES + largestPayloadBytes(segmentBytes) + BLOCK_BYTES;
}
