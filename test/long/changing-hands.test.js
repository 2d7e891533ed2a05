import { COMMANDS, OTHER_COMMANDS } from '../support/changing-commands.js';
import { HANDOVERS, sweepAroundHandover } from '../support/changing-hands.js';

const MOMENTS = Number(process.env.MOMENTS ?? 24);

for (const [what, handover] of Object.entries(HANDOVERS)) {
  describe(`a command succeeds, whenever its disk ${what}`, () => {
    for (const [name, command] of Object.entries({ ...COMMANDS, ...OTHER_COMMANDS }))
      it(name, () => sweepAroundHandover(command, handover, MOMENTS));
  });
}
