/** `forebay balance`, and the commands that agents send each other to even out their load. */
import type { Peers } from '../../api/peers.js';
import type { Handlers } from '../../api/requests.js';
import { destageForOwner, type HelperNeeds } from '../../engine/destage-for-owner.js';
import type { Balancer } from '../../scheduler/balancer.js';
import type { LoadMonitor } from '../../scheduler/load-monitor.js';

interface Needs extends HelperNeeds {
  readonly peers: Pick<Peers, 'atCoordinator'>;
  readonly balancer: Balancer;
  readonly monitor: Pick<LoadMonitor, 'describe'>;
}

export function balanceHandlers(needs: Needs): Handlers {
  const { balancer, monitor, peers } = needs;
  return {
    ownLoad: () => [monitor.describe()],
    balance: (request, onProgress) =>
      peers.atCoordinator(request, () => balancer.balance(request.isDryRun, onProgress), onProgress),
    welcome: (request) => peers.atCoordinator(request, () => balancer.placeNewcomer(request.disk)),
    findHelper: (request) => peers.atCoordinator(request, () => balancer.findHelper(request.excluded)),
    destageRound: ({ disk, loan: round }) => destageForOwner(needs, disk, round),
  };
}
