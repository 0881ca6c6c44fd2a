#include "bind_quick.h"

#include "kin_num_float.h"

#define BINDING kin_regression_float
#include "bind_regression.h"
