/** Draws the README's plot from the built-in scenario. Run it after a change to the rate plan. */
import { writeFileSync } from 'node:fs';
import { renderRatePlot } from '../src/sim/report/plots.js';
import { loadScenario } from '../src/sim/sizing/load.js';
import { simulate } from '../src/sim/sizing/simulate.js';

const results = await simulate(await loadScenario({ traces: [] }));
writeFileSync(new URL('../docs/rate.svg', import.meta.url), renderRatePlot(results));
