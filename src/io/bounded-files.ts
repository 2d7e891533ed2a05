import type { Files, PoolFile } from './files.js';
import { Turns } from './parallel.js';

/** A view with at most `places` calls in flight. A call on a hung mount keeps its thread, and other mounts need some. */
export function boundedFiles(files: Files, places: number): Files {
  const turns = new Turns(places);
  const bound = (file: PoolFile): PoolFile => ({
    size: () => turns.take(() => file.size()),
    read: (buffer, position) => turns.take(() => file.read(buffer, position)),
    write: (buffer, position) => turns.take(() => file.write(buffer, position)),
    allocate: (bytes) => turns.take(() => file.allocate(bytes)),
    sync: () => turns.take(() => file.sync()),
    close: () => turns.take(() => file.close()),
  });
  return {
    open: async (path, mode) => bound(await turns.take(() => files.open(path, mode))),
    readText: (path) => turns.take(() => files.readText(path)),
    writeText: (path, text) => turns.take(() => files.writeText(path, text)),
    list: (directory) => turns.take(() => files.list(directory)),
    makeDirectory: (path) => turns.take(() => files.makeDirectory(path)),
    syncDirectory: (path) => turns.take(() => files.syncDirectory(path)),
    rename: (from, to) => turns.take(() => files.rename(from, to)),
    link: (existing, name) => turns.take(() => files.link(existing, name)),
    remove: (path) => turns.take(() => files.remove(path)),
    freeBytes: (directory) => turns.take(() => files.freeBytes(directory)),
    space: (directory) => turns.take(() => files.space(directory)),
    tryLock: (path) => turns.take(() => files.tryLock(path)),
    isLocked: (path) => turns.take(() => files.isLocked(path)),
  };
}
