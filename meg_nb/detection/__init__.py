"""Whether anything stands out from the noise: the null that counting and fitting share."""
