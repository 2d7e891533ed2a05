import type { ClusterAgent } from '../agent.js';
import type { Handlers } from '../../api/requests.js';
import { destageFor } from '../../scheduler/delegation.js';

export function balanceHandlers(agent: ClusterAgent): Handlers {
  const { balancer, host, monitor } = agent;
  return {
    ownLoad: () => [monitor.describe()],
    balance: (request, onProgress) =>
      agent.atCoordinator(request, () => balancer.balance(request.isDryRun, onProgress), onProgress),
    welcome: (request) => agent.atCoordinator(request, () => balancer.welcome(request.disk)),
    findHelper: (request) => agent.atCoordinator(request, () => balancer.findHelper(request.excluded)),
    destageRound: ({ disk, loan }) => destageFor(host, disk, loan),
  };
}
