/** Cuts one disk, or several at one point: prepare, hold and mark, store, commit. Any agent can lead. */
import { errorMessage, ForebayError, ignore, UsageError } from '../util/errors.js';
import { allEnded } from '../util/parallel.js';
import type { ClusterAgent } from '../agent/agent.js';
import { retryBriefly } from '../util/outcome.js';
import type { Handlers } from '../api/requests.js';
import { readVmDisks } from '../agent/commands/set-vm.js';
import type { SnapshotRequest } from '../snapshot/creation.js';
import { decideGroup, forgetDecision } from '../snapshot/group-decisions.js';
import type { SnapshotManager } from '../snapshot/manager.js';
import { describeSnapshot } from '../agent/commands/snapshot-lists.js';
import type { CutReport } from '../agent/commands/snapshot-lists.js';

/** All must be stored before the first of them gives up waiting for the decision. */
const MOST_DISKS_IN_A_GROUP = 256;

/** Adds the other disks of the same guests. */
export async function withTheirVms(agent: ClusterAgent, disks: readonly string[]): Promise<string[]> {
  const { storage } = agent.host;
  const lists = disks.map(async (disk) => readVmDisks(storage, await storage.readDisk(disk)));
  return [...new Set((await Promise.all(lists)).flat())];
}

export async function cutDisks(
  agent: ClusterAgent,
  names: readonly string[],
  asked: SnapshotRequest,
): Promise<CutReport> {
  const { env, storage } = agent.host;
  if (names.length > MOST_DISKS_IN_A_GROUP)
    throw new UsageError(`that is ${names.length} disks, and a group may have ${MOST_DISKS_IN_A_GROUP}. Name fewer.`);
  const id = env.randomId();
  const wish = { ...asked, group: names.length > 1 || asked.isSplit ? id : undefined };
  const owners = await allEnded(names.map((disk) => agent.at(agent.host.id)({ command: 'prepareCut', disk, wish })));
  const hosts = [...new Set(owners)].map((host) => ({
    ask: agent.at(host),
    disks: names.filter((_, at) => owners[at] === host),
  }));
  const settle = (isCommitted: boolean): Promise<unknown> =>
    allEnded(hosts.map(({ ask, disks }) => ask({ command: 'settleCut', id, disks, isCommitted })));
  const isByTime = wish.group !== undefined && wish.atMs !== undefined;
  const clockSkewMs = isByTime ? await measureSkewMs(agent, [...new Set(owners)]) : null;

  let snapshots: CutReport['snapshots'];
  try {
    await Promise.all(hosts.map(({ ask, disks }) => ask({ command: 'markCut', id, disks, wish })));
    // A host that still holds its writes when it hears this has held them while all the others marked.
    snapshots = (await allEnded(hosts.map(({ ask, disks }) => ask({ command: 'storeCut', id, disks, wish })))).flat();
  } catch (error) {
    // Only this agent could commit the group, so calling it off needs no decision.
    await settle(false).catch(ignore);
    throw wish.group ? new ForebayError(`none of the disks was cut: ${errorMessage(error)}`) : error;
  }
  if (!wish.group) return { snapshots, clockSkewMs };

  const isCommitted = await retryBriefly(env.clock, () => decideGroup(storage, id, true)).catch((error: unknown) => {
    throw new ForebayError(
      `cannot write to the catalog: ${errorMessage(error)}. All the disks were cut or none; forebay snapshot list says which.`,
    );
  });
  // An owner that does not hear of it reads the decision.
  await settle(isCommitted)
    .then(() => (isCommitted ? forgetDecision(storage, id) : undefined))
    .catch(ignore);
  if (isCommitted) return { snapshots, clockSkewMs };
  throw new ForebayError(
    'none of the disks was cut, since one changed hands or storing them took too long. Try again.',
  );
}

/** An owner's part. These name the host and not the disk, since finding an owner takes the catalog's time. */
export function cutHandlers(agent: ClusterAgent): Handlers {
  const { env, id: host } = agent.host;
  const forEach = async <T>(disks: readonly string[], work: (keeper: SnapshotManager) => Promise<T>): Promise<T[]> =>
    allEnded(
      disks.map(async (disk) => {
        const keeper = agent.disks.get(disk)?.owned?.keeper;
        if (keeper) return work(keeper);
        throw new ForebayError(`disk ${disk} has left host ${host} meanwhile. Try again.`);
      }),
    );
  return {
    prepareCut: (request) =>
      agent.atOwner(request, ignore, (_, { keeper }) => keeper.cuts.prepare(request.wish).then(() => host)),
    markCut: async ({ id, disks, wish }) => void (await forEach(disks, ({ cuts }) => cuts.mark(id, wish))),
    storeCut: ({ id, disks, wish }) =>
      forEach(disks, async (keeper) =>
        describeSnapshot(keeper.name, await keeper.promptly(keeper.cuts.store(id, wish))),
      ),
    async settleCut({ id, disks, isCommitted }) {
      await forEach(disks, (keeper) => {
        keeper.cuts.forget(id);
        return keeper.promptly(keeper.books.settle(id, isCommitted));
      });
    },
    readClock: () => env.clock.wallMs(),
  };
}

/** Good to half a round trip. */
async function measureSkewMs(agent: ClusterAgent, hosts: readonly string[]): Promise<number> {
  const { clock } = agent.host.env;
  const offsets = await Promise.all(
    hosts.map(async (host) => {
      const askedMs = clock.wallMs();
      return (await agent.at(host)({ command: 'readClock' })) - (askedMs + clock.wallMs()) / 2;
    }),
  );
  return Math.round(Math.max(...offsets) - Math.min(...offsets));
}
