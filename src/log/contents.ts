/** Finds out which records a segment holds: from its summary, or else from their headers. */
import { withAligned } from '../io/buffers.js';
import { BLOCK_BYTES, type PoolFile } from '../io/files.js';
import { roundUp } from '../util/units.js';
import { FRAME_BYTES, FrameKind, openFrame, refuseNewerFrame, sealFrame } from './frame.js';
import { pathOf, readWhatIsReadable } from './readable.js';
import { describeRecord, readDescriptions, type LogRecord } from './record.js';
import { eachReplica } from './replicated-files.js';
import { scan, type Contents, type SegmentFile, type WantedRecords } from './scan.js';

/** A record that one replica of a segment lacks, and another has. */
export interface Gap {
  readonly replica: PoolFile;
  readonly record: LogRecord;
  /** False if the replica has unreadable blocks at its end, which may hold the record. */
  readonly isCertain: boolean;
  /** The replica could be read from the record's place on, so no failed read hides its header. */
  readonly isReadable: boolean;
}

const POINTER_BYTES = 4;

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

/**
 * For a replicated segment it gives every record that any replica has, and lists in `gaps` what each replica lacks.
 * @param wanted without it, a segment that has no summary is read in full
 */
export async function readContents(
  { file, path, sizeBytes, stamp }: SegmentFile,
  wanted?: WantedRecords,
): Promise<Contents & { gaps: Gap[] }> {
  const found = await eachReplica(file, async (replica) => ({
    replica,
    ...(await readReplica({ file: replica, path: pathOf(replica, path), sizeBytes, stamp }, wanted)),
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
    // A scan passes over records that are not wanted, so a replica may have those although they were not found in it.
    const isWanted = ({ sequence }: LogRecord): boolean =>
      !wanted || (sequence >= wanted.sequence && (wanted.mayRunOn || sequence < wanted.endSequence));
    gaps = found.flatMap(({ replica, unreadable, lastUnreadable }, at) =>
      records
        .filter((record) => isWanted(record) && !held[at]!.has(record.position))
        .map((record) => ({ replica, record, isCertain: !unreadable, isReadable: lastUnreadable < record.position })),
    );
    longest = found.filter((_, at) => held[at]!.has(records.at(-1)?.position ?? 0));
  }
  return {
    descriptions,
    gaps,
    summarised: found.some((it) => it.summarised),
    // A broken header in a shorter replica does not count: it belongs to a record that another replica has whole.
    brokenHeader: longest.some((it) => it.brokenHeader),
    confirmedByBrokenHeader: longest.some((it) => it.confirmedByBrokenHeader),
    lastUnreadable: Math.min(...found.map((it) => it.lastUnreadable)),
    unreadable: found.every((it) => it.unreadable),
  };
}

async function readReplica(segment: SegmentFile, wanted: WantedRecords | undefined): Promise<Contents> {
  const descriptions = await readSummary(segment);
  if (!descriptions) return scan(segment, wanted);
  return {
    descriptions,
    summarised: true,
    brokenHeader: false,
    confirmedByBrokenHeader: false,
    lastUnreadable: -1,
    unreadable: false,
  };
}

async function readSummary({ file, path, sizeBytes, stamp }: SegmentFile): Promise<Buffer | undefined> {
  const position = await withAligned(BLOCK_BYTES, async (block) => {
    await readWhatIsReadable(file, block, sizeBytes - BLOCK_BYTES);
    return block.readUInt32BE(BLOCK_BYTES - POINTER_BYTES);
  });
  // A description is far smaller than its record, so a real summary lies in the last quarter of the file.
  if (position % BLOCK_BYTES !== 0 || position >= sizeBytes || position < sizeBytes * 0.75) return undefined;
  return withAligned(sizeBytes - position, async (summary) => {
    await readWhatIsReadable(file, summary, position);
    refuseNewerFrame(path, summary, 0, stamp);
    const body = openFrame(summary, 0, FrameKind.summary, stamp);
    return body && Buffer.from(body);
  });
}
