import type { BlockDevice } from '../io/block-device.js';
import { borrow, giveBack } from '../io/buffers.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { Clock } from '../util/clock.js';
import { MiB, roundUp } from '../util/units.js';

/** One stream is read ahead by as much as it has read so far, up to this. */
const LONGEST_WINDOW_BYTES = 2 * MiB;
const MOST_HELD_BYTES = 4 * MiB;
const MOST_IN_FLIGHT = 4;
/** A piece that no read has come for by then is given up, so that an idle disk holds no memory. */
const KEEP_MS = 5000;

interface Piece {
  readonly offset: number;
  readonly end: number;
  /** Gives `undefined` if the read failed. */
  readonly data: Promise<Buffer | undefined>;
  readonly cancelExpiry: () => void;
  /** The list of pieces counts as one user, and so does each read that waits for the data. */
  users: number;
}

/** Reads an image ahead of its sequential readers, into memory. It must be told of every change to the image. */
export class ReadAhead {
  private pieces: Piece[] = [];
  private inFlight = 0;

  constructor(
    private readonly clock: Clock,
    private readonly image: Pick<BlockDevice, 'sizeBytes' | 'read'>,
  ) {}

  /** @param streamBytes how much of its stream came before this read */
  read(offset: number, length: number, streamBytes: number): Promise<Buffer> {
    const end = offset + length;
    const pieces = this.covering(offset, end);
    const reading = pieces ? this.assemble(pieces, offset, end) : this.image.read(offset, length);
    this.dropIf((piece) => offset - streamBytes < piece.end && piece.end <= end);
    this.advance(end, Math.min(streamBytes, LONGEST_WINDOW_BYTES));
    return reading;
  }

  /**
   * Call this when a change has ended, in success or failure. It also drops the pieces that are still being read, so a
   * read that begins after the change finds only pieces that began after it too.
   */
  forget(offset: number, length: number): void {
    if (this.pieces.length > 0) this.dropIf((piece) => piece.offset < offset + length && offset < piece.end);
  }

  private pieceAt(offset: number): Piece | undefined {
    return this.pieces.find((piece) => piece.offset <= offset && offset < piece.end);
  }

  private covering(offset: number, end: number): Piece[] | undefined {
    const pieces: Piece[] = [];
    for (let at = offset; at < end; at = pieces.at(-1)!.end) {
      const piece = this.pieceAt(at);
      if (!piece) return undefined;
      pieces.push(piece);
    }
    return pieces;
  }

  private async assemble(pieces: Piece[], offset: number, end: number): Promise<Buffer> {
    for (const piece of pieces) piece.users++;
    try {
      const parts = await Promise.all(pieces.map((piece) => piece.data));
      // A piece may have failed because of a bad sector that this read does not touch.
      if (parts.includes(undefined)) return await this.image.read(offset, end - offset);
      const data = borrow(end - offset);
      let at = offset;
      for (const [index, piece] of pieces.entries()) at += parts[index]!.copy(data, at - offset, at - piece.offset);
      return data;
    } finally {
      for (const piece of pieces) release(piece);
    }
  }

  /** The window is read in halves, so that one half is on its way while the other is used. */
  private advance(from: number, windowBytes: number): void {
    const pieceBytes = roundUp(windowBytes / 2, BLOCK_BYTES);
    for (let at = from; at < Math.min(from + windowBytes, this.image.sizeBytes);) {
      const piece = this.pieceAt(at) ?? this.begin(at, Math.min(at + pieceBytes, this.image.sizeBytes));
      if (!piece) return;
      at = piece.end;
    }
  }

  private begin(offset: number, end: number): Piece | undefined {
    const heldBytes = this.pieces.reduce((sum, piece) => sum + piece.end - piece.offset, end - offset);
    if (heldBytes > MOST_HELD_BYTES || this.inFlight === MOST_IN_FLIGHT) return undefined;
    this.inFlight++;
    const data = this.image
      .read(offset, end - offset)
      .catch(() => undefined)
      .finally(() => this.inFlight--);
    const cancelExpiry = this.clock.after(KEEP_MS, () => this.dropIf((it) => it === piece));
    const piece: Piece = { offset, end, data, cancelExpiry, users: 1 };
    this.pieces.push(piece);
    return piece;
  }

  private dropIf(isDropped: (piece: Piece) => boolean): void {
    for (const piece of this.pieces.filter(isDropped)) {
      piece.cancelExpiry();
      release(piece);
    }
    this.pieces = this.pieces.filter((piece) => !isDropped(piece));
  }
}

function release(piece: Piece): void {
  if (--piece.users === 0) void piece.data.then((data) => data && giveBack(data));
}
