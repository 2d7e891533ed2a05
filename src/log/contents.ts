/** Finds out which records a segment holds: from its summary, or else from their headers. */
import { withAligned } from '../io/buffers.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { PoolFile } from '../io/files.js';
import { MiB, roundUp } from '../io/units.js';
import { FRAME_BYTES, FrameKind, openFrame, refuseNewerFrame, sealFrame, startsFrame } from './frame.js';
import { eachCopy } from './mirrored-files.js';
import { pathOf, readWhatIsReadable } from './readable.js';
import {
  describeRecord,
  endPosition,
  headerBytes,
  MOST_ENTRIES,
  MOST_PAYLOAD_BYTES,
  readDescriptions,
} from './record.js';
import type { LogRecord } from './record.js';

export interface SegmentFile {
  readonly file: PoolFile;
  readonly path: string;
  readonly sizeBytes: number;
  readonly stamp: Buffer;
}

export interface Contents {
  /** The descriptions of the records found, end to end. Any may be missing where there is no summary. */
  readonly descriptions: Buffer;
  readonly summarised: boolean;
  /** Something after the last record began as a header and is not a whole one. */
  readonly brokenHeader: boolean;
  /** A block after the last record could not be read, so nobody knows whether there are more. */
  readonly unreadable: boolean;
}

/** A record that one copy of a mirrored segment has, and this one lacks. */
export interface Gap {
  readonly copy: PoolFile;
  readonly record: LogRecord;
  /** False if the copy has unreadable blocks at its end, which may hold the record. */
  readonly isCertain: boolean;
}

const POINTER_BYTES = 4;
const SCAN_BYTES = 4 * MiB;
const LARGEST_HEADER_BYTES = headerBytes(MOST_ENTRIES, MOST_PAYLOAD_BYTES / BLOCK_BYTES);

export function summaryBytes(descriptionsBytes: number): number {
  return roundUp(FRAME_BYTES + descriptionsBytes + POINTER_BYTES, BLOCK_BYTES);
}

/** The summary ends where the file does, and the file's last four bytes point to its start. */
export function writeSummary(segment: SegmentFile, descriptions: Buffer): Promise<void> {
  return withAligned(summaryBytes(descriptions.length), async (summary) => {
    const position = segment.sizeBytes - summary.length;
    summary.fill(0).set(descriptions, FRAME_BYTES);
    sealFrame(summary, FrameKind.summary, segment.stamp, descriptions.length);
    summary.writeUInt32BE(position, summary.length - POINTER_BYTES);
    await segment.file.write(summary, position);
  });
}

/** Of a mirrored segment, it gives the records that any copy has. */
export async function readContents({ file, path, sizeBytes, stamp }: SegmentFile): Promise<Contents & { gaps: Gap[] }> {
  const found = await eachCopy(file, async (copy) => ({
    copy,
    ...(await readCopy({ file: copy, path: pathOf(copy, path), sizeBytes, stamp })),
  }));
  let { descriptions } = found[0]!;
  let gaps: Gap[] = [];
  let longest = found;
  if (found.some((it) => !it.descriptions.equals(descriptions))) {
    const held = found.map((it) => new Map([...readDescriptions(it.descriptions)].map((it) => [it.position, it])));
    const records = [...new Map(held.flatMap((it) => [...it])).values()].sort((a, b) => a.position - b.position);
    const room = Buffer.concat(found.map((it) => it.descriptions));
    descriptions = room.subarray(
      0,
      records.reduce((at, record) => at + describeRecord(record, room, at), 0),
    );
    gaps = found.flatMap(({ copy, unreadable }, at) =>
      records.flatMap((record) => (held[at]!.has(record.position) ? [] : { copy, record, isCertain: !unreadable })),
    );
    longest = found.filter((_, at) => held[at]!.has(records.at(-1)?.position ?? 0));
  }
  return {
    descriptions,
    gaps,
    summarised: found.some((it) => it.summarised),
    // In a shorter copy, it is the header of a record that another copy has whole.
    brokenHeader: longest.some((it) => it.brokenHeader),
    unreadable: found.every((it) => it.unreadable),
  };
}

async function readCopy(segment: SegmentFile): Promise<Contents> {
  const descriptions = await readSummary(segment);
  return descriptions ? { descriptions, summarised: true, brokenHeader: false, unreadable: false } : scan(segment);
}

async function readSummary({ file, path, sizeBytes, stamp }: SegmentFile): Promise<Buffer | undefined> {
  const position = await withAligned(BLOCK_BYTES, async (block) => {
    await readWhatIsReadable(file, block, sizeBytes - BLOCK_BYTES);
    return block.readUInt32BE(BLOCK_BYTES - POINTER_BYTES);
  });
  // An entry's description is a small part of its slot, so a summary is a small part of its segment.
  if (position % BLOCK_BYTES !== 0 || position >= sizeBytes || position < sizeBytes * 0.75) return undefined;
  return withAligned(sizeBytes - position, async (summary) => {
    await readWhatIsReadable(file, summary, position);
    refuseNewerFrame(path, summary, 0, stamp);
    const body = openFrame(summary, 0, FrameKind.summary, stamp);
    return body && Buffer.from(body);
  });
}

/** Looks at every block that no record accounts for, so that records behind a damaged one are found too. */
async function scan({ file, path, sizeBytes, stamp }: SegmentFile): Promise<Contents> {
  const found: Buffer[] = [];
  let brokenHeader = false;
  let lastUnreadable = -1;
  let recordsEnd = 0;
  for (let position = 0; position < sizeBytes;) {
    const start = position;
    await withAligned(Math.min(SCAN_BYTES, sizeBytes - start), async (window) => {
      lastUnreadable = Math.max(lastUnreadable, await readWhatIsReadable(file, window, start));
      const end = start + window.length;
      while (position < (end === sizeBytes ? end : end - LARGEST_HEADER_BYTES)) {
        const body = openFrame(window, position - start, FrameKind.record, stamp);
        const [record] = body ? readDescriptions(body) : [];
        if (body && record?.position === position && endPosition(record) <= sizeBytes) {
          found.push(Buffer.from(body));
          brokenHeader = false;
          position = recordsEnd = endPosition(record);
        } else {
          refuseNewerFrame(path, window, position - start, stamp);
          brokenHeader ||= startsFrame(window, position - start, FrameKind.record, stamp);
          position += BLOCK_BYTES;
        }
      }
    });
  }
  return {
    descriptions: Buffer.concat(found),
    summarised: false,
    brokenHeader,
    unreadable: lastUnreadable >= recordsEnd,
  };
}
