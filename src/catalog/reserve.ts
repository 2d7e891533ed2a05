/**
 * Keeps a catalog writable on a file system that something else has filled. Every way out of a full datastore, such as
 * deleting a snapshot, begins with a change to the catalog, and the catalog often lies on that very datastore.
 */
import { join } from 'node:path';
import { withAligned } from '../io/buffers.js';
import type { Environment } from '../io/environment.js';
import { BLOCK_BYTES, ensureDirectory, type Files, type PoolFile } from '../io/files.js';
import { isOutOfSpace, unlessMissing } from '../util/errors.js';
import { Semaphore } from '../util/parallel.js';
import { KiB, MiB, roundDown } from '../util/units.js';

/** XFS wants some hundreds of KiB free before it makes a file, however small that is. */
export const RESERVE_BYTES = { cluster: 4 * MiB, standalone: MiB };

/** Pieces are small, because another writer may take the space of a piece in the moment for which it is free. */
const PIECE_BYTES = 64 * KiB;
/** Another host may be refilling the pieces that this one empties, so one pass over them may not be enough. */
const MOST_PASSES = 3;
/** Many disks may ask at once whether the reserve is short, so one answer is reused for this long. */
const RECHECK_AFTER_MS = 500;

/**
 * The reserve is a set of numbered files, called pieces, in `CATALOG/reserve`. All hosts share them, and they hold nothing
 * of value. A call that finds no space empties pieces, the highest first, until it succeeds. The space that it did not use
 * is taken back at once, to the last block. So the reserve shrinks only by as much as the catalog grows, however many
 * changes are made while the file system is full.
 */
export class CatalogReserve {
  /** The environment's files, wrapped so that calls under the catalog's path may use the reserve. */
  readonly files: Files;
  /** The same files without the wrapper, for work on the pieces themselves. */
  private readonly plain: Files;
  private readonly directory: string;
  private readonly pieces: number;
  private readonly turns = new Semaphore();
  private runningCalls = 0;
  /** The lowest piece that this process has emptied and not filled again. */
  private lowestEmptied: number;
  private state: 'unknown' | 'short' | 'whole' = 'unknown';
  private isRefillDue = false;
  private lastRefill: { atMs: number; done: Promise<void> } | undefined;

  /** @param bytes with 0, there is no reserve */
  constructor(
    private readonly env: Environment,
    private readonly catalogPath: string,
    bytes: number,
  ) {
    this.plain = env.files;
    this.directory = join(catalogPath, 'reserve');
    this.lowestEmptied = this.pieces = bytes / PIECE_BYTES;
    this.files = bytes === 0 ? env.files : this.wrap(env.files);
  }

  /** Takes whatever space the reserve lacks, as far as there is any. It never fails, and never makes a catalog. */
  refill(): Promise<void> {
    const done = this.turns.take(async () => {
      try {
        if (this.pieces === 0 || (await this.fillPieces())) this.state = 'whole';
      } catch (error) {
        this.state = isOutOfSpace(error) ? 'short' : 'unknown';
      }
    });
    this.lastRefill = { atMs: this.env.clock.nowMs(), done };
    return done;
  }

  /** Refills the reserve, and says whether the file system had too little space for that. */
  async isShort(): Promise<boolean> {
    const last = this.lastRefill;
    await (last && this.env.clock.nowMs() - last.atMs < RECHECK_AFTER_MS ? last.done : this.refill());
    return this.state === 'short';
  }

  private wrap(files: Files): Files {
    const guarded = <T>(path: string, call: () => Promise<T>): Promise<T> =>
      path.startsWith(`${this.catalogPath}/`) ? this.withRoom(call) : call();
    return {
      open: async (path, mode) => {
        if (mode !== 'create') return files.open(path, mode);
        const file = await guarded(path, () => files.open(path, mode));
        if (!path.startsWith(`${this.catalogPath}/`)) return file;
        return { ...file, write: (buffer, position) => this.withRoom(() => file.write(buffer, position)) };
      },
      writeText: (path, text) =>
        guarded(path, async () => {
          await files.writeText(path, text);
          this.isRefillDue ||= this.state !== 'whole';
        }),
      makeDirectory: (path) => guarded(path, () => files.makeDirectory(path)),
      rename: (from, to) => guarded(to, () => files.rename(from, to)),
      link: (existing, name) => guarded(name, () => files.link(existing, name)),
      tryLock: (path) => guarded(path, () => files.tryLock(path)),
      readText: (path) => files.readText(path),
      list: (directory) => files.list(directory),
      syncDirectory: (path) => files.syncDirectory(path),
      remove: (path) => files.remove(path),
      freeBytes: (directory) => files.freeBytes(directory),
      space: (directory) => files.space(directory),
      isLocked: (path) => files.isLocked(path),
    };
  }

  private async withRoom<T>(call: () => Promise<T>): Promise<T> {
    this.runningCalls++;
    try {
      for (let passes = 0, below = this.pieces; ;) {
        try {
          return await call();
        } catch (error) {
          if (!isOutOfSpace(error)) throw error;
          const emptied = await this.turns.take(() => this.emptyPieceBelow(below)).catch(() => undefined);
          if (emptied === undefined && ++passes === MOST_PASSES) throw error;
          below = emptied ?? this.pieces;
        }
      }
    } finally {
      // Only the last of several calls refills, or it would take the space that the others have just freed.
      if (--this.runningCalls === 0 && this.isRefillDue) await this.refill();
    }
  }

  /** Empties the highest piece below `below` that holds data. Returns its number, or `undefined` if there is none. */
  private async emptyPieceBelow(below: number): Promise<number | undefined> {
    for (let piece = below - 1; piece >= 0; piece--) {
      if ((await this.sizeOf(piece)) === 0) continue;
      this.lowestEmptied = Math.min(this.lowestEmptied, piece);
      this.state = 'short';
      this.isRefillDue = true;
      // The file stays, since making it again could need more space than there is.
      await this.plain.writeText(this.pathOf(piece), '');
      return piece;
    }
    return undefined;
  }

  /** Returns false if it stopped early for a running call that may need the space. That call refills when it ends. */
  private async fillPieces(): Promise<boolean> {
    this.isRefillDue = false;
    let piece = this.lowestEmptied;
    while (piece > 0 && (await this.sizeOf(piece - 1)) < PIECE_BYTES) piece--;
    if (piece === 0) await ensureDirectory(this.plain, this.directory);
    for (; piece < this.pieces; this.lowestEmptied = ++piece) {
      if (this.state === 'short' && this.runningCalls > 0) return !(this.isRefillDue = true);
      const path = this.pathOf(piece);
      const file = (await unlessMissing(this.plain.open(path, 'update'))) ?? (await this.plain.open(path, 'create'));
      await fill(file, this.env.randomId()).finally(() => file.close());
    }
    return true;
  }

  private async sizeOf(piece: number): Promise<number> {
    const file = await unlessMissing(this.plain.open(this.pathOf(piece), 'read'));
    return file ? file.size().finally(() => file.close()) : 0;
  }

  private pathOf(piece: number): string {
    return join(this.directory, String(piece).padStart(2, '0'));
  }
}

/** Fills one piece. It fails for lack of space only once not even one more block fits. */
function fill(file: PoolFile, randomId: string): Promise<void> {
  return withAligned(PIECE_BYTES, async (noise) => {
    // Zeroes would take no space on a file system that compresses, nor equal pieces on one that deduplicates.
    for (let at = 0, word = parseInt(randomId.slice(0, 8), 16); at < PIECE_BYTES; at += 4)
      noise.writeInt32LE((word = Math.imul(word ^ (word >>> 15), 0x2c1b3c6d) ^ at), at);
    let position = roundDown(await file.size(), BLOCK_BYTES);
    for (let stepBytes = PIECE_BYTES; position < PIECE_BYTES;) {
      const bytes = noise.subarray(position, position + stepBytes);
      try {
        await file.write(bytes, position);
        position += bytes.length;
      } catch (error) {
        if (!isOutOfSpace(error) || stepBytes === BLOCK_BYTES) throw error;
        stepBytes /= 4;
      }
    }
  });
}
