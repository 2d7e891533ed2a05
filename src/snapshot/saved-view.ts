import type { Extent, ReadableDevice } from '../io/block-device.js';
import { Overlay } from '../log/overlay.js';
import { IoError } from '../util/errors.js';
import { ExtentMap, type StagedExtent } from '../util/extent-map.js';
import { gapsIn } from '../util/range-set.js';
import type { DifferenceFile } from './difference-file.js';
import type { DifferenceFiles } from './difference-files.js';

/** A file that the view reads from is being freed or removed. The caller opens a new view. */
export class ViewClosedError extends IoError {
  constructor() {
    super('EIO', 'the snapshot has changed');
  }
}

/** Lays difference files over the image. One index covers them all, so an old snapshot reads as fast as a new one. */
export class SavedView implements ReadableDevice {
  isClosed = false;
  private readonly index = new ExtentMap();
  private readonly overlay: Overlay;
  /** The index has one address space, in which each file has its own stretch from `base` on. */
  private readonly sources: { file: DifferenceFile; base: number }[] = [];
  private additions = 0;

  constructor(
    image: ReadableDevice,
    private readonly files: DifferenceFiles,
    readonly sizeBytes: number,
  ) {
    this.overlay = new Overlay(this.index, image, ({ address, length }) => {
      const { file, base } = this.sources.findLast((it) => it.base <= address)!;
      return file.device.read(address - base, length);
    });
  }

  /** Adds the parts of an extent that the view lacks. Older files take precedence, so they must come first. */
  fill(file: DifferenceFile, extent: StagedExtent): void {
    const base = this.baseOf(file);
    for (const { offset, length } of gapsIn(extent, this.index.find(extent.offset, extent.length))) {
      this.index.set(
        extent.kind,
        offset,
        length,
        extent.kind === 'write' ? base + extent.address + offset - extent.offset : 0,
      );
      this.additions++;
    }
  }

  read(offset: number, length: number): Promise<Buffer> {
    return this.untilUndisturbed(offset, length, () => this.overlay.read(offset, length));
  }

  extents(offset: number, length: number, limit: number): Promise<Extent[]> {
    return this.untilUndisturbed(offset, length, () => this.overlay.extents(offset, length, limit));
  }

  /**
   * A read takes no lock, so destaging may overwrite the image under it. But a block is added to this view before it is
   * overwritten. So the result is right if nothing was added in its range meanwhile, and otherwise the read is
   * repeated.
   */
  private async untilUndisturbed<T>(offset: number, length: number, look: () => Promise<T>): Promise<T> {
    for (;;) {
      if (this.isClosed) throw new ViewClosedError();
      const [additions, before] = [this.additions, this.index.find(offset, length).length];
      const result = await this.files.read(look);
      if (!this.isClosed && (additions === this.additions || before === this.index.find(offset, length).length))
        return result;
    }
  }

  private baseOf(file: DifferenceFile): number {
    const last = this.sources.at(-1);
    const known = last?.file === file ? last : this.sources.find((it) => it.file === file);
    if (known) return known.base;
    const base = last ? last.base + last.file.device.sizeBytes : 0;
    this.sources.push({ file, base });
    return base;
  }
}
