/** What an operator can do to move a disk's image or its log. `handover.ts` moves it between hosts. */
import { datastoresOf, pageMapOf } from '../../catalog/page-map.js';
import type { ProgressListener } from '../../cluster/calls.js';
import { ForebayError, ignore } from '../../util/errors.js';
import type { ClusterAgent } from '../agent.js';
import { keepWaiting } from '../../util/outcome.js';
import type { Handlers, RequestOf } from '../../api/requests.js';
import { beginImageMove, cancelImageMove, isSameSet, untilImageMoved } from '../../copy/image-moves.js';
import { beginPoolMove, evacuatePool, untilLogMoved, wantPools } from './pool-moves.js';

export function moveHandlers(agent: ClusterAgent): Handlers {
  return {
    moveImage: (request) =>
      agent.atOwner(request, ignore, (_, owned) => beginImageMove(owned, request).then(() => agent.pace())),
    moveLog: (request) => agent.atOwner(request, ignore, (_, owned) => beginPoolMove(agent.host, owned, request.pools)),
    awaitMove: (request, onProgress) => keepWaiting(agent.host.env.clock, () => awaitMove(agent, request, onProgress)),
    cancelMove: (request) =>
      agent.atOwner(request, ignore, async (_, owned) => {
        const isMovingLog = owned.shared.wantedPools !== undefined;
        if (isMovingLog) await wantPools(agent.host, owned, undefined);
        return (await cancelImageMove(owned.keeper)) || isMovingLog;
      }),
    evacuatePool: ({ pool }) => evacuatePool(agent, pool),
  };
}

/** Fails unless the disk then is where the request says. With neither datastores nor pools, it waits for both. */
function awaitMove(agent: ClusterAgent, request: RequestOf<'awaitMove'>, onProgress: ProgressListener): Promise<void> {
  const { datastores, pools } = request;
  return agent.atOwnerUntilDone(request, onProgress, async (keeper, owned) => {
    const elsewhere = (kind: string, found: readonly string[]): ForebayError =>
      new ForebayError(
        `the move was called off, and disk ${keeper.name} is in ${kind} ${found.join(' and ')}. ` +
          `The log of host ${agent.host.id} says why, unless somebody cancelled it.`,
      );
    if (datastores ?? !pools) await untilImageMoved(keeper, onProgress);
    if ((pools ?? !datastores) && !(await untilLogMoved(agent, owned, onProgress)))
      throw new ForebayError(`disk ${keeper.name} was closed meanwhile`);
    const found = datastoresOf(pageMapOf(owned.entry.record));
    // A disk of very few pages cannot use all that were named.
    if (datastores && !found.every((it) => datastores.includes(it))) throw elsewhere('datastore', found);
    if (pools && !isSameSet(owned.pools, pools)) throw elsewhere('pool', owned.pools);
  });
}
