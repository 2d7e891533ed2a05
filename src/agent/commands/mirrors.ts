/** The `forebay mirror` commands and `forebay snapshot clone`. `copy/copies.ts` has the overview. */
import type { Handlers } from '../../api/requests.js';
import { cutDisks } from '../../scheduler/snapshot-groups.js';
import { ignore, UsageError } from '../../util/errors.js';
import { parseName } from '../../util/names.js';
import { keepWaiting } from '../../util/outcome.js';
import type { AgentParts } from '../platform/parts.js';
import { resync, returnCopy } from './resync.js';
import { listMirrors } from './snapshot-lists.js';

/** A mirror's name is shorter than others, because it becomes part of the names of a disk and of a snapshot. */
const LONGEST_MIRROR_NAME = 40;
const LONGEST_DISK_NAME = 64;

type Needs = Pick<AgentParts, 'env' | 'config' | 'storage' | 'images' | 'placement' | 'peers' | 'disks'>;

export function mirrorHandlers(needs: Needs): Handlers {
  const { disks, env, peers } = needs;
  return {
    createMirror: (request) =>
      disks.atOwner(request, ignore, (_, { control }) => {
        const { name, datastore = chooseOtherDatastore(needs, control.datastores) } = request;
        return control.copies.mirrors.add({ name, disk: diskNameOf(control.name, name), datastore });
      }),
    cloneSnapshot: (request) =>
      disks.atOwner(request, ignore, async (_, { control }) => {
        const { to, datastore = control.datastore } = request;
        const wanted = { name: to, disk: parseName(to), datastore };
        await control.copies.mirrors.add(wanted, await control.snapshots.find(request.name));
      }),
    splitMirrors: (request) => cutDisks(needs, [...new Set(request.disks)], { name: request.name, isSplit: true }),
    awaitCopy: (request, onProgress) =>
      keepWaiting(env.clock, () =>
        disks.atOwnerUntilDone(request, onProgress, ({ control }) =>
          control.copies.mirrors.untilSettled(request.name, onProgress),
        ),
      ),
    resyncMirror: (request, onProgress) => resync(needs, request, onProgress),
    returnCopy: (request, onProgress) => returnCopy(needs, request, onProgress),
    deleteMirror: (request) =>
      disks.atOwner(request, ignore, (_, { control: { copies, snapshots } }, letGo) =>
        copies.mirrors.delete(request.name).catch((error: unknown) => {
          const isStored = snapshots.history.mirrors.some((it) => it.name === request.name && it.state === 'deleting');
          if (!snapshots.isOver || !isStored) throw error;
          // The disk's next opening finishes the deletion.
          letGo();
          return peers.here({ command: 'awaitCopy', disk: request.disk, name: request.name });
        }),
      ),
    listMirrors: (request) => listMirrors(needs, request.disks),
  };
}

/** The name that a mirror gets as a disk of its own when it is split. */
function diskNameOf(source: string, mirror: string): string {
  const name = `${source}-${mirror}`;
  if (parseName(mirror).length > LONGEST_MIRROR_NAME)
    throw new UsageError(`a mirror's name may have ${LONGEST_MIRROR_NAME} characters.`);
  if (name.length <= LONGEST_DISK_NAME) return name;
  throw new UsageError(
    `the copy would be named ${name}, and a disk's name may have ${LONGEST_DISK_NAME} characters. Choose a shorter name for the mirror.`,
  );
}

function chooseOtherDatastore({ placement }: Needs, own: readonly string[]): string {
  const other = placement.ranked('datastore').find(({ name }) => !own.includes(name));
  if (other) return other.name;
  throw new UsageError(
    `no datastore besides ${own.join(' and ')} can take a copy now. Add one, or name one with --datastore.`,
  );
}
