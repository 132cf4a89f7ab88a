{ for (t = 0; t < 4; t++) printf "t%d %.15g\n", t, $1 * exp(-$2 * t) }
