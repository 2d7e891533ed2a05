/** Presents one replica on another host as a directory, so that the log's code uses it like any other. */
import { dirname, join, relative } from 'node:path';
import type { Files } from '../io/files.js';
import { IoError } from '../util/errors.js';
import { resultOf, type Channel } from './messages.js';
import { partAt, pathOf, type FileId, type Part } from './names.js';
import { PeerFile, type PeerReplica } from './peer-file.js';
import type { PeerLink } from './peer-link.js';

/** @param directory the path by which callers name the replica's directory */
export function peerFiles(links: Record<Channel, PeerLink>, logId: string, directory: string): Files {
  const { control } = links;
  const replica: PeerReplica = { logId, ownEpoch: undefined, openFiles: new Set() };
  const refuse = (path: string): never => {
    throw new IoError('EINVAL', `a replica on another host does not support this call, on ${path}`);
  };
  const unsupported = (path: string): Promise<never> => Promise.resolve().then(() => refuse(path));
  const find = (path: string): Part => partAt(relative(directory, path)) ?? refuse(path);
  const linkFor = (file: FileId | undefined): PeerLink => (typeof file === 'object' ? links.data : control);
  const isAbove = (path: string): boolean => relative(directory, path).startsWith('..');
  return {
    async open(path, mode) {
      const { epoch, file } = find(path);
      if (!epoch || !file || mode === 'scratch') return refuse(path);
      return new PeerFile(linkFor(file), replica, epoch, file, mode).open();
    },
    async list(path) {
      const { epoch, file } = find(path);
      if (file) return refuse(path);
      const names = resultOf('list', await control.ask({ op: 'list', logId, epoch }));
      // Whatever else somebody has put there could not be named in a request.
      return names.filter((name) => partAt(relative(directory, join(path, name)))?.epoch && !name.includes('/'));
    },
    async makeDirectory(path) {
      await control.ask({ op: 'makeDirectory', logId, epoch: find(path).epoch, by: replica.ownEpoch });
    },
    // The other host sees to the directories above the replica's own.
    async syncDirectory(path) {
      if (!isAbove(path)) await control.ask({ op: 'syncDirectory', logId, epoch: find(path).epoch });
    },
    async rename(fromPath, toPath) {
      const [{ epoch, file: from }, { file: to }] = [find(fromPath), find(toPath)];
      if (!epoch || typeof from !== 'object' || typeof to !== 'object' || dirname(fromPath) !== dirname(toPath))
        return refuse(fromPath);
      await links.data.ask({ op: 'rename', logId, epoch, from, to, by: replica.ownEpoch });
      const renamed = pathOf({ epoch, file: from });
      for (const open of replica.openFiles) if (pathOf(open) === renamed) open.file = to;
    },
    async remove(path) {
      const part = find(path);
      await linkFor(part.file).ask({ op: 'remove', logId, ...part, by: replica.ownEpoch });
    },
    freeBytes: async () => resultOf('free', await control.ask({ op: 'free', logId })),
    space: unsupported,
    readText: unsupported,
    writeText: unsupported,
    link: unsupported,
    tryLock: unsupported,
    isLocked: unsupported,
  };
}
