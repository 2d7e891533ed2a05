import { BLOCK_BYTES } from '../io/files.js';
import { summaryBytes, writeSummary } from './contents.js';
import { describeRecord, descriptionBytes, endPosition, sealHeader, type LogRecord } from './record.js';
import type { Segment } from './segment.js';

/** The segment that records are being appended to. */
export class OpenSegment {
  /** Where the next record goes, behind those in flight. */
  position = 0;
  /** Where the last record ends that is part of the log. */
  committedPosition = 0;
  private descriptions = Buffer.alloc(BLOCK_BYTES);
  private descriptionsBytes = 0;
  /** The same, with the records in flight. */
  private placedDescriptionsBytes = 0;

  constructor(readonly segment: Segment) {
    segment.descriptions = Buffer.alloc(0);
  }

  /** What is left for a record and for its part of the summary. */
  get roomBytes(): number {
    return this.segment.sizeBytes - this.position - summaryBytes(this.placedDescriptionsBytes);
  }

  /** Fills in the header in front of the payload in `buffer`, and writes both durably. */
  write(record: LogRecord, buffer: Buffer): Promise<void> {
    sealHeader(record, buffer, this.segment.stamp);
    this.position += buffer.length;
    this.placedDescriptionsBytes += descriptionBytes(record.entries.length, record.checksums.length);
    return this.segment.file.write(buffer, record.position);
  }

  /** Counts a written record as part of the log. A summary is written with nothing in flight, so it needs no overlaps. */
  commit(record: LogRecord): void {
    const neededBytes = this.placedDescriptionsBytes;
    if (neededBytes > this.descriptions.length) this.descriptions = Buffer.concat([this.descriptions], neededBytes * 2);
    this.descriptionsBytes += describeRecord({ ...record, overlap: 0 }, this.descriptions, this.descriptionsBytes);
    this.segment.descriptions = this.descriptions.subarray(0, this.descriptionsBytes);
    this.segment.adopt(record);
    this.committedPosition = endPosition(record);
  }

  async seal(): Promise<void> {
    await writeSummary(this.segment, this.descriptions.subarray(0, this.descriptionsBytes));
    this.segment.descriptions = undefined;
  }
}
