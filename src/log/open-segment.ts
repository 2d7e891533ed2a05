import { BLOCK_BYTES } from '../io/files.js';
import { summaryBytes, writeSummary } from './contents.js';
import { FRAME_BYTES } from './frame.js';
import { sealHeader, type LogRecord } from './record.js';
import type { Segment } from './segment.js';

/** The segment that records are being appended to. */
export class OpenSegment {
  position = 0;
  private descriptions = Buffer.alloc(BLOCK_BYTES);
  private descriptionsBytes = 0;

  constructor(readonly segment: Segment) {
    segment.descriptions = Buffer.alloc(0);
  }

  /** What is left for a record and for its part of the summary. */
  get roomBytes(): number {
    return this.segment.sizeBytes - this.position - summaryBytes(this.descriptionsBytes);
  }

  /** Fills in the header in front of the payload in `buffer`, and writes both durably. */
  async write(record: LogRecord, buffer: Buffer): Promise<void> {
    const bodyBytes = sealHeader(record, buffer, this.segment.stamp);
    await this.segment.file.write(buffer, this.position);
    this.position += buffer.length;

    const neededBytes = this.descriptionsBytes + bodyBytes;
    if (neededBytes > this.descriptions.length) this.descriptions = Buffer.concat([this.descriptions], neededBytes * 2);
    this.descriptionsBytes += buffer.copy(
      this.descriptions,
      this.descriptionsBytes,
      FRAME_BYTES,
      FRAME_BYTES + bodyBytes,
    );
    this.segment.descriptions = this.descriptions.subarray(0, this.descriptionsBytes);
  }

  async seal(): Promise<void> {
    await writeSummary(this.segment, this.descriptions.subarray(0, this.descriptionsBytes));
    this.segment.descriptions = undefined;
  }
}
