/** Where a disk's log lies in a pool, and what the catalog knows of it. */
import { join } from 'node:path';
import { clamp, formatSize, KiB, MiB, parseSize, TiB, within } from '../util/units.js';

/** A position in a log, between two records. */
export interface Mark {
  readonly epoch: number;
  readonly segment: number;
  /** The sequence number of the record after the mark. */
  readonly sequence: number;
  /** No record after the mark has an earlier commit time. */
  readonly timeMs: number;
}

/** The part of a log that one owner wrote, between opening and closing the disk. No other owner writes to its files. */
export interface Epoch {
  readonly number: number;
  readonly key: string;
  readonly segmentBytes: number;
  /** Its last segment and the sequence number after its last record, once it is closed. */
  readonly end: Mark | null;
  /** It is in a pool that only its owner reaches. The disk is then write-through, so no other host needs its files. */
  readonly isLocal?: boolean;
}

export interface StoredLog {
  readonly directory: string;
  readonly diskId: string;
  /** The epochs that may hold dirty data, oldest first. */
  readonly epochs: readonly Epoch[];
  /** Where local epochs have their fence files. All hosts reach it. */
  readonly fenceDirectory?: string;
}

export const START_OF_LOG: Mark = { epoch: 0, segment: 0, sequence: 1, timeMs: 0 };
export const FIRST_SEGMENT = 1;

export const LEAST_CAPACITY_BYTES = MiB;
export const LARGEST_CAPACITY_BYTES = 4 * TiB;
export const parseCapacity = within(parseSize, formatSize, LEAST_CAPACITY_BYTES, LARGEST_CAPACITY_BYTES);
/** Each segment keeps a file descriptor. */
const MOST_SEGMENTS = 16_384;
const LEAST_SEGMENTS = 4;

/** Segments are small enough that space comes back in many steps, and that recovery scans the last one quickly. */
export function chooseSegmentBytes(capacityBytes: number, freeBytes: number): number {
  const wanted = clamp(Math.min(capacityBytes, Math.max(freeBytes, 16 * MiB)) / 16, 64 * KiB, 32 * MiB);
  return 2 ** Math.max(Math.floor(Math.log2(wanted)), Math.ceil(Math.log2(capacityBytes / MOST_SEGMENTS)));
}

/** The capacity by which a log in a shared pool sizes its segments. It is small, since each of many logs keeps a few. */
export function nominalCapacity(poolBytes: number): number {
  return Math.max(clamp(poolBytes / 8, MiB, 256 * MiB), poolBytes / 256);
}

/** However little it is granted, a log keeps enough segments to make progress. */
export function grantedCapacity(grantedBytes: number, segmentBytes: number): number {
  return Math.max(grantedBytes, LEAST_SEGMENTS * segmentBytes);
}

/** The oldest segment is partly spent and the newest partly empty, and neither part can hold dirty data. */
export function usableBytes(capacityBytes: number, segmentBytes: number): number {
  return Math.max(capacityBytes - 2 * segmentBytes, segmentBytes / 2);
}

/** The inverse of `usableBytes`. */
export function capacityFor(usable: number, segmentBytes: number): number {
  return usable + 2 * segmentBytes;
}

export function compareMarks(a: Mark, b: Mark): number {
  return a.epoch - b.epoch || a.segment - b.segment || a.sequence - b.sequence || a.timeMs - b.timeMs;
}

/** Part of the key is in the name, so that two attempts at one epoch never share a file. */
export function epochName(epoch: Pick<Epoch, 'number' | 'key'>): string {
  return `epoch-${epoch.number}-${epoch.key.slice(0, 8)}`;
}

/** @param path relative to a log's directory */
export function epochNumberIn(path: string): number | undefined {
  const number = /^epoch-(\d+)/.exec(path)?.[1];
  return number === undefined ? undefined : Number(number);
}

export function epochDirectory(log: StoredLog, epoch: Epoch): string {
  return join(log.directory, epochName(epoch));
}

export function segmentName(segment: number): string {
  return `${String(segment).padStart(8, '0')}.seg`;
}

export function segmentPath(log: StoredLog, epoch: Epoch, segment: number): string {
  return join(epochDirectory(log, epoch), segmentName(segment));
}

/** The numbers of the segments among the names in an epoch's directory, lowest first. */
export function segmentNumbers(names: readonly string[]): number[] {
  return names
    .filter((name) => /^\d+\.seg$/.test(name))
    .map((name) => parseInt(name, 10))
    .sort((a, b) => a - b);
}
