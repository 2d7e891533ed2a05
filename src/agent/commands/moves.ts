/** Moves a disk's image between datastores, or its log between pools. `host/handover.ts` moves a disk between hosts. */
import type { Handlers, RequestOf } from '../../api/requests.js';
import { isSameSet } from '../../copy/image-moves.js';
import type { OwnedDisk } from '../../engine/control.js';
import { ForebayError, ignore } from '../../util/errors.js';
import { keepWaiting } from '../../util/outcome.js';
import type { ProgressListener } from '../../util/progress.js';
import type { AgentParts } from '../platform/parts.js';
import { beginPoolMove, evacuatePool, untilLogMoved } from './pool-moves.js';

type Needs = Pick<AgentParts, 'env' | 'config' | 'storage' | 'membership' | 'placement' | 'peers' | 'disks' | 'rates'>;

export function moveHandlers(needs: Needs): Handlers {
  const { disks, env } = needs;
  return {
    moveImage: (request) =>
      disks.atOwner(request, ignore, async (_, { control }) => {
        await control.copies.moves.begin(request);
        // The move gets its share of the datastores' rates at once.
        needs.rates.pace();
      }),
    moveLog: (request) => disks.atOwner(request, ignore, (_, owned) => beginPoolMove(needs, owned, request.pools)),
    awaitMove: (request, onProgress) =>
      keepWaiting(env.clock, () =>
        disks.atOwnerUntilDone(request, onProgress, (owned) => untilMoved(needs, owned, request, onProgress)),
      ),
    cancelMove: (request) =>
      disks.atOwner(request, ignore, async (_, { control }) => {
        const isMovingLog = control.settings.wantedPools !== undefined;
        if (isMovingLog) await control.replicas.moveTo(undefined);
        return (await control.copies.moves.cancel()) || isMovingLog;
      }),
    evacuatePool: ({ pool }) => evacuatePool(needs, pool),
  };
}

/** Fails unless the disk ends up where the request says. If that names no datastores or pools, it waits for both. */
async function untilMoved(
  needs: Needs,
  owned: OwnedDisk,
  { disk, datastores, pools }: RequestOf<'awaitMove'>,
  onProgress: ProgressListener,
): Promise<void> {
  const { control } = owned;
  const calledOff = (kind: string, found: readonly string[]): ForebayError =>
    new ForebayError(
      `the move was called off, and disk ${disk} is in ${kind} ${found.join(' and ')}. ` +
        `Unless somebody cancelled it, the agent on host ${needs.config.hostId} has logged why.`,
    );
  if (datastores ?? !pools) await control.copies.moves.untilMoved(onProgress);
  if ((pools ?? !datastores) && !(await untilLogMoved(needs, owned, onProgress)))
    throw new ForebayError(`disk ${disk} was closed meanwhile`);
  // A subset is enough, because a disk of very few pages cannot use all the datastores that were named.
  if (datastores && !control.datastores.every((it) => datastores.includes(it)))
    throw calledOff('datastore', control.datastores);
  if (pools && !isSameSet(control.pools, pools)) throw calledOff('pool', control.pools);
}
