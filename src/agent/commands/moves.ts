/** What an operator can do to move a disk's image or its log. `handover.ts` moves it between hosts. */
import { datastoresOf, pageMapOf } from '../../catalog/page-map.js';
import type { ProgressListener } from '../../util/progress.js';
import { ForebayError, ignore } from '../../util/errors.js';
import type { ClusterAgent } from '../agent.js';
import { keepWaiting } from '../../util/outcome.js';
import type { Handlers, RequestOf } from '../../api/requests.js';
import { isSameSet } from '../../copy/image-moves.js';
import { beginPoolMove, evacuatePool, untilLogMoved, wantPools } from './pool-moves.js';

export function moveHandlers(agent: ClusterAgent): Handlers {
  return {
    moveImage: (request) =>
      agent.disks.atOwner(request, ignore, (_, owned) =>
        owned.control.copies.beginMove(request).then(() => agent.rates.pace()),
      ),
    moveLog: (request) =>
      agent.disks.atOwner(request, ignore, (_, owned) => beginPoolMove(agent.host, owned, request.pools)),
    awaitMove: (request, onProgress) => keepWaiting(agent.host.env.clock, () => awaitMove(agent, request, onProgress)),
    cancelMove: (request) =>
      agent.disks.atOwner(request, ignore, async (_, owned) => {
        const isMovingLog = owned.shared.wantedPools !== undefined;
        if (isMovingLog) await wantPools(agent.host, owned, undefined);
        return (await owned.control.copies.cancelMove()) || isMovingLog;
      }),
    evacuatePool: ({ pool }) => evacuatePool(agent, pool),
  };
}

/** Fails unless the disk then is where the request says. With neither datastores nor pools, it waits for both. */
function awaitMove(agent: ClusterAgent, request: RequestOf<'awaitMove'>, onProgress: ProgressListener): Promise<void> {
  const { datastores, pools } = request;
  return agent.disks.atOwnerUntilDone(request, onProgress, async (owned) => {
    const elsewhere = (kind: string, found: readonly string[]): ForebayError =>
      new ForebayError(
        `the move was called off, and disk ${request.disk} is in ${kind} ${found.join(' and ')}. ` +
          `The log of host ${agent.host.id} says why, unless somebody cancelled it.`,
      );
    if (datastores ?? !pools) await owned.control.copies.untilMoved(onProgress);
    if ((pools ?? !datastores) && !(await untilLogMoved(agent, owned, onProgress)))
      throw new ForebayError(`disk ${request.disk} was closed meanwhile`);
    const found = datastoresOf(pageMapOf(owned.entry.record));
    // A disk of very few pages cannot use all that were named.
    if (datastores && !found.every((it) => datastores.includes(it))) throw elsewhere('datastore', found);
    if (pools && !isSameSet(owned.pools, pools)) throw elsewhere('pool', owned.pools);
  });
}
