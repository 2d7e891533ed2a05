/** The disks that an agent of a cluster offers over NBD. */
import { ignore } from '../io/errors.js';
import type { Exports } from '../nbd/negotiation.js';
import type { ClusterAgent } from './cluster-agent.js';
import { parsePeerExport } from './cluster-disk.js';

export function clusterExports(agent: ClusterAgent): Exports {
  const { storage } = agent.host;
  return {
    names: async () => (await storage.listDisks(ignore)).map((entry) => entry.name),
    async find(name) {
      const forwarded = parsePeerExport(name);
      const diskName = forwarded?.disk ?? name;
      // A disk that is open needs nothing of the catalog.
      if (!agent.disks.get(diskName)?.tenure && !(await storage.findDisk(diskName))) return undefined;
      const disk = agent.disk(diskName);
      return forwarded ? disk.exportToPeer(forwarded.peer, forwarded.term) : disk.exportToClient();
    },
  };
}
